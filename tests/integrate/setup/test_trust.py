"""`setup --trust`, as certutil sees its result."""

from collections import Counter
from pathlib import Path

import pytest

from pivp11.virtual.issuing.authority import Authority
from support import cards, firefox, pki
from support.tools import cli, converse, openssl, run


@pytest.fixture
def profile(home):
    return firefox.new_profile(home / ".thunderbird")


def trusted(profile):
    lines = run("certutil", "-L", "-d", f"sql:{profile}").out.splitlines()[4:]
    return sorted((line.split("  ")[0].partition(" (")[0], line.split()[-1]) for line in lines)


def test_only_roots_are_trusted_and_undo_takes_them_out(profile):
    agency = pki.Agency()
    pki.save("all.pem", agency.issuing, agency.root, agency.policy)
    fingerprint = openssl(
        "x509", "-noout", "-fingerprint", "-sha256", stdin=agency.root.public_bytes(pki.PEM)
    )
    shown = cli("setup", "thunderbird", "--trust", "all.pem", "--dry-run").out
    assert "Agency Root" in shown and fingerprint.out.partition("=")[2] in shown
    assert not list(profile.iterdir())
    cli("setup", "thunderbird", "--trust", "all.pem")
    assert "Already trusted" in cli("setup", "thunderbird", "--trust", "all.pem").out
    assert trusted(profile) == [("Agency Root", "CT,C,")]
    cli("setup", "thunderbird", "--undo")
    assert not trusted(profile) and not (profile / "pivp11-trust.json").exists()


def test_undo_restores_what_the_user_had(profile):
    run("certutil", "-N", "--empty-password", "-d", f"sql:{profile}")
    own, barred, old, new = (Authority(name).root for name in ("Own", "Barred", "Twin", "Twin"))
    for name, root, flags in (("Own", own, "C,C,C"), ("Barred", barred, "p,p,p")):
        adding = "-A", "-n", name, "-t", flags, "-i", pki.save("one.pem", root)
        run("certutil", *adding, "-d", f"sql:{profile}")
    before = trusted(profile)
    cli("setup", "thunderbird", "--trust", pki.save("all.pem", own, barred, old, new))
    assert [flags for _, flags in trusted(profile)] == ["CT,C,p", "C,C,C", "CT,C,", "CT,C,"]

    cli("setup", "thunderbird", "--undo", "--trust", pki.save("some.pem", own, old))
    assert "pivp11" in (profile / "pkcs11.txt").read_text()
    listed = run("certutil", "-L", "-d", f"sql:{profile}").out
    (twin,) = (line.split("  ")[0] for line in listed.splitlines() if "Twin" in line)
    left = run("certutil", "-L", "-n", twin, "-r", "-d", f"sql:{profile}").stdout
    assert left == new.public_bytes(pki.DER)
    cli("setup", "thunderbird", "--undo")
    assert trusted(profile) == before


def test_every_profile_gets_the_root_and_a_primary_password_is_asked_for(profile):
    Path("right").write_text("secret\n")
    Path("wrong").write_text("other\n")
    Path("second").mkdir()
    run("certutil", "-N", "-f", "right", "-d", f"sql:{profile}")
    root = "--trust", pki.save("root.pem", Authority("Root").root)
    command = "setup", "thunderbird", *root, "--profile", profile, "--profile", "second"
    assert "--password-file" in cli(*command, code=1).err
    assert "is wrong" in cli(*command, "--password-file", "wrong", code=1).err
    assert not trusted(profile)
    cli(*command, "--password-file", "right")
    assert trusted(profile) == trusted("second") == [("Root", "CT,C,")]


def test_a_new_database_never_hides_an_old_one(profile):
    (profile / "key3.db").write_bytes(b"keys")
    root = pki.save("root.pem", Authority("Root").root)
    assert "old database" in cli("setup", "thunderbird", "--trust", root, code=1).err
    assert not (profile / "key4.db").exists()


def test_a_file_that_changes_while_setup_asks_is_kept(profile):
    def agree():
        (profile / "pkcs11.txt").write_text("library=theirs.so\n")
        return "y"

    root = pki.save("root.pem", Authority("Root").root)
    code, seen = converse("setup", "thunderbird", "--trust", root, answers=[("[y/N]", agree)])
    assert code == 1 and "try again" in seen and "theirs" in (profile / "pkcs11.txt").read_text()


def test_nothing_is_trusted_by_mistake(profile):
    agency = pki.Agency()
    refusal = cli("setup", "thunderbird", "--trust", pki.save("ca.pem", agency.policy), code=1)
    assert "no root" in refusal.err
    cli("setup", "ssh", "--trust", pki.save("root.pem", agency.root), code=2)
    code, seen = converse("setup", "thunderbird", "--trust", "root.pem", answers=[("[y/N]", "n")])
    assert code == 1 and "SHA-256" in seen and not list(profile.iterdir())


@pytest.mark.parametrize(
    ("subject", "name"), [("/C=US/O=Agency/OU=Unit Root", "Unit Root"), ("/", "(no name)")]
)
def test_a_root_with_no_common_name_is_still_named(profile, subject, name):
    key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "key"
    openssl("req", "-x509", *key, "-subj", subject, "-out", "root.pem")
    assert f"  {name}, until" in cli("setup", "thunderbird", "--trust", "root.pem", "--dry-run").out
    assert name in cli("chain", "add", "root.pem").out
    assert "Removed" in cli("chain", "remove", name).out


def test_the_stored_cas_below_a_root_come_and_go_with_it(profile):
    first, second, third = pki.Agency(), pki.Agency(), pki.Agency()
    cli("chain", "add", pki.save("cas.pem", first.policy, first.issuing, second.sites, third.sites))
    cli("setup", "thunderbird", "--trust", pki.save("roots.pem", first.root, second.root))
    others = [name for name, flags in trusted(profile) if flags == ",,"]
    assert others == ["Issuing CA", "Policy CA", "Sites CA"] and len(trusted(profile)) == 5
    cli("setup", "thunderbird", "--undo", "--trust", pki.save("one.pem", first.root))
    assert trusted(profile) == [("Agency Root", "CT,C,"), ("Sites CA", ",,")]

    listed = run("certutil", "-L", "-d", f"sql:{profile}").out.splitlines()
    (name,) = (line.split("  ")[0] for line in listed if "Sites" in line)
    run("certutil", "-M", "-n", name, "-t", "p,p,p", "-d", f"sql:{profile}")
    cli("setup", "thunderbird", "--undo")
    assert trusted(profile) == [("Sites CA", "p,p,p")]


def test_nss_finds_a_way_up_from_every_ca_of_the_dods_bundle(profile):
    bundle = cards.shared_file("cards/dod-cas-5.14.p7b")
    cli("chain", "add", bundle)
    cli("setup", "thunderbird", "--trust", bundle)
    assert Counter(flags for _, flags in trusted(profile)) == {"CT,C,": 4, ",,": 45}
    for line in run("certutil", "-L", "-d", f"sql:{profile}").out.splitlines()[4:]:
        chain = run("certutil", "-O", "-n", line.split("  ")[0], "-d", f"sql:{profile}").out
        assert chain.startswith('"DoD Root CA')
    cli("setup", "thunderbird", "--undo")
    assert not trusted(profile)
