"""`pivp11 setup`, with no program named."""

import os
from pathlib import Path

import pytest

from support import cards, firefox, pki
from support.tools import cli, converse, opensc, run


@pytest.fixture
def agency(web, private_etc):
    made = pki.Agency(web.host)
    files = dict(zip(("/issuing", "/policy", "/root"), made.ders, strict=True))
    web.answer = lambda request: files.get(request.path) or request.send_error(404)
    return made


def files(home):
    """But for our own stores."""
    found = (path for top in (home, Path("/etc/pkcs11")) for path in top.rglob("*"))
    kept = (path for path in found if path.is_file() and "/pivp11/v1" not in str(path))
    return {path: path.read_bytes() for path in kept if "/chains/" not in str(path)}


def test_a_fresh_machine_comes_to_a_web_login(agency, insert, home, machine, configure):
    insert(agency.card("cac"))
    configure('[program.firefox-esr]\nkeys = ["9A"]')
    trusting = "--trust", pki.save("agency.pem", agency.root, agency.sites)
    answers = [("Go on?", "y"), ("Trust them?", "y")]
    code, seen = converse("setup", *trusting, answers=answers, env=machine("firefox-esr"))
    assert code == 0 and seen.rstrip().endswith("`pivp11 doctor` finds nothing wrong.")
    (profile,) = home.glob(".mozilla/firefox/*.default")
    with firefox.site(agency.sites_ca, clients=agency.root) as address:
        assert "CN=Test Cardholder" in firefox.visit(profile, address, chosen=False)


def test_one_plan_is_shown_asked_for_done_and_undone(agency, insert, home, machine, web):
    insert(agency.card())
    env = machine("firefox", "chromium", "ssh", "openssl")
    listing = firefox.new_profile(home / ".thunderbird") / "pkcs11.txt"
    listing.write_text(f"library={opensc()}\nname=OpenSC\n\n")
    before = files(home)
    plan = cli("setup", "--dry-run", env=env).out
    for part in ("firefox", "thunderbird", "chromium", "ssh", "openssl", "p11-kit", "chain"):
        assert part in plan.splitlines()
    assert f"http://{web.host}/issuing" in plan and plan.count("switch off opensc") == 2
    assert "--force" in cli("setup", env=env, code=1).err
    assert converse("setup", answers=[("[y/N]", "n")], env=env)[0] == 1
    assert files(home) == before and not web.requests

    code, seen = converse("setup", answers=[("[y/N]", "y")], env=env)
    assert code == 0 and seen.count("[y/N]") == 1 and "finds nothing wrong" in seen
    assert not (home / ".ssh").exists() and "opensc_names" in seen
    assert not list(home.rglob("cert9.db"))  # so the root that was fetched is not trusted
    done = files(home)
    assert "  change " not in cli("setup", env=env).out and len(web.requests) == 3
    assert "p11-kit" in cli("setup", "--undo", "--dry-run", env=env).out and files(home) == done
    cli("setup", "--undo", "--force", env=env)
    assert files(home) == before and not (home / ".mozilla/firefox").exists()
    assert not (home / ".pki/nssdb").exists()
    assert "nothing to undo" in cli("setup", "--undo", env=env).out


def test_a_root_that_is_refused_stops_everything(agency, home, machine):
    trusting = "--trust", pki.save("root.pem", agency.root)
    answers = [("Go on?", "y"), ("Trust them?", "n")]
    code, seen = converse("setup", *trusting, answers=answers, env=machine("firefox"))
    assert code == 1 and "SHA-256" in seen and not files(home)


def test_one_part_that_fails_stops_no_other(agency, embed, home, machine, web):
    embed(agency.card())
    web.answer = lambda request: request.send_error(503)
    (firefox.new_profile(home / ".mozilla/firefox").parent / "profiles.ini").write_text("damaged")
    done = cli("setup", "--force", env=machine("firefox", "chromium"), code=1)
    assert "firefox failed" in done.err and "503" in done.err
    assert "pivp11" in (home / ".pki/nssdb/pkcs11.txt").read_text() and "incomplete" in done.out


def test_programs_are_set_up_while_the_card_is_out(agency, pcscd, home, machine):
    done = cli("setup", "--force", env=machine("chromium"), code=1)
    assert "with the card in" in done.out and "no reader holds a card" in done.out
    assert (home / ".pki/nssdb/pkcs11.txt").exists()


def test_the_chain_of_each_of_two_cards_is_fetched(agency, insert, machine, web):
    insert(cards.issue("yubikey", skip=20, holder="Other"))
    insert(agency.card(), 1)
    env = machine()
    cli("setup", "--force", "--offline", env=env)
    assert not web.requests
    assert cli("setup", "--force", env=env).out.count(", in Virtual PCD") == 2
    assert "Issuing CA" in cli("chain", "show").out


def test_a_profile_that_firefox_has_used_outlasts_undo(agency, home, machine):
    env = machine("firefox")
    cli("setup", "--force", env=env, code=None)
    (profile,) = home.glob(".mozilla/firefox/*.default")
    (profile / "places.sqlite").write_text("bookmarks")
    cli("setup", "--undo", "--force", env=env)
    assert sorted(os.listdir(profile)) == ["compatibility.ini", "places.sqlite"]
    assert (profile.parent / "profiles.ini").exists()


def test_no_first_profile_hides_one_that_firefox_finds_without_our_variables(agency, home, machine):
    own = firefox.new_profile(home / ".config/mozilla/firefox")
    cli("setup", "--force", env=machine("firefox") | {"XDG_CONFIG_HOME": home / "cfg"}, code=None)
    assert (own / "pkcs11.txt").exists() and not (home / ".mozilla").exists()


def test_the_remote_form_of_p11_kit_is_kept(agency, home, machine):
    cli("setup", "p11-kit", "--remote", "--force")
    before = files(home)
    cli("setup", "--force", env=machine(), code=None)
    assert files(home) == before


def test_a_plan_that_needs_one_that_failed_says_so(agency, home, machine):
    listing = firefox.new_profile(home / ".mozilla/firefox") / "pkcs11.txt"
    run("certutil", "-N", "--empty-password", "-d", f"sql:{listing.parent}")
    listing.parent.with_name("a.default").symlink_to("test")

    def agree():
        listing.write_text("# theirs\n")
        return "y"

    code, seen = converse("setup", answers=[("[y/N]", agree)], env=machine("pdfsig"))
    assert code == 1 and "pdf failed: It needs the change for firefox" in seen


def test_the_database_for_pdf_programs_is_no_sign_of_chromium(agency, home, machine):
    env = machine("pdfsig")
    cli("setup", "--force", env=env, code=None)
    assert (home / ".pki/nssdb/pkcs11.txt").exists()
    assert "chromium" not in cli("setup", "--dry-run", env=env, code=None).out
    assert "chromium" in cli("setup", "--dry-run", env=machine("chromium"), code=None).out


def test_undo_takes_out_a_root_that_only_our_link_leads_to(agency, home, machine):
    own = home / ".local/share/pki/nssdb"
    own.mkdir(parents=True)
    cli("setup", "pdf", env=machine())
    (home / ".var/app/org.chromium.Chromium").mkdir(parents=True)
    cli("setup", "chromium", "--trust", pki.save("root.pem", agency.root))
    cli("setup", "--undo", "--force")
    assert "Agency" not in run("certutil", "-L", "-d", f"sql:{own}").out


def test_undo_does_not_take_a_list_that_it_cannot_read_for_empty(agency, home):
    groups = firefox.new_profile(home / ".mozilla/firefox").with_name("Profile Groups")
    groups.mkdir()
    (groups / "a.sqlite").write_text("damaged " * 100)
    assert "a.sqlite cannot be read" in cli("setup", "--undo", "--force", code=1).out
