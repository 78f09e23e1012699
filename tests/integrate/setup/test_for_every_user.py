"""`pivp11 setup --system`"""

import json
import os
import shutil
from pathlib import Path

import pytest

from support import firefox, mozilla, pki
from support.installation import NOBODY, Installation
from support.recipes import write
from support.ssh import running
from support.tools import MODULE, cli, findings, opensc, run, wait_until

POLICY, SSH = Path("/etc/firefox/policies/policies.json"), Path("/etc/ssh/ssh_config.d")
pytestmark = pytest.mark.usefixtures("as_root", "private_etc")


def system(*words, code=0):
    return json.loads(cli("setup", "--system", "--json", *words, code=code).out)


def etc():
    tops = (Path("/etc", name) for name in ("pkcs11", "firefox", "thunderbird", "ssh", "pam.d"))
    return {each: each.read_bytes() for top in tops for each in top.rglob("*") if each.is_file()}


def provider():
    lines = run("ssh", "-G", "host").out.splitlines()
    return next((each.split()[1] for each in lines if each.startswith("pkcs11provider")), None)


def test_it_tells_ansible_what_changed_and_is_undone(embed, home):
    embed()
    opensc()
    before = etc()
    assert "--force" in system(code=1)["failures"]["setup"]
    planned = system("--dry-run")
    assert planned["changed"] and not any(each["done"] for each in planned["changes"])
    assert etc() == before
    umask = os.umask(0o077)
    try:
        done = system("--force")
    finally:
        os.umask(umask)
    assert done["changes"] == [each | {"done": True} for each in planned["changes"]]
    assert {*map(str, etc().keys() - before.keys())} == {each["path"] for each in done["changes"]}
    assert before.items() <= etc().items() and done["other_modules"][0]["switched_off"]
    run(*NOBODY, "cat", *etc().keys() - before.keys())
    assert provider() == MODULE and "opensc" not in run("p11-kit", "list-modules").out
    assert not system()["changed"] and not (home / ".config").exists()
    assert system("--undo", "--force")["changed"] and etc() == before
    assert not system("--undo")["changed"]
    assert "nothing to undo" in cli("setup", "--system", "--undo").out


def test_opensc_can_stay_on():
    write(f"{SSH}/cards.conf", f"PKCS11Provider {opensc()}\n")
    report = system("--force", "--keep-others")
    assert [each["switched_off"] for each in report["other_modules"]] == [False, False]
    assert "opensc" in run("p11-kit", "list-modules").out and provider() == opensc()
    system("ssh", "--force")
    assert provider() == MODULE and not system("ssh")["other_modules"]


@pytest.mark.parametrize("is_later", [False, True])
def test_another_makers_provider_for_ssh_is_not_overridden(is_later):
    if is_later:
        system("ssh", "--force")
    write(f"{SSH}/hsm.conf", 'Include "corp/*.cfg" ssh_config.d/hsm.conf.none\n')
    write("/etc/ssh/corp/a.cfg", "Host host\n  PKCS11Provider /opt/hsm.so\n")
    assert "a.cfg" in system("ssh", "--force")["notes"][0] and provider() == "/opt/hsm.so"


@pytest.mark.parametrize("library", ["link", "p11-kit-proxy.so"])
def test_a_policy_that_has_the_module_does_not_get_it_twice(library):
    if library == "link":
        (library := Path("libpivp11.so").resolve()).symlink_to(MODULE)
    write(POLICY, text := json.dumps({"policies": {"SecurityDevices": {"pivp11": str(library)}}}))
    for words in ([], ["--undo"]):
        system("--force", *words)
        assert POLICY.read_text() == text


def test_an_empty_policy_outlasts_undo_and_a_closed_one_is_named(embed):
    embed()
    write(POLICY, '{"policies": {}}').chmod(0o600)
    assert system("firefox", "--force")["notes"][0] == f"Other users cannot read {POLICY}."
    assert f"Other users cannot read {POLICY}." in [each[1] for each in findings("modules")]
    system("--undo", "--force")
    assert json.loads(POLICY.read_text()) == {"policies": {}}


def test_a_new_users_firefox_logs_in(insert, home, machine):
    agency = pki.Agency()
    insert(agency.card())
    trusted = {"Install": [str(Path(pki.save("root.pem", agency.root)).resolve())]}
    write(POLICY, json.dumps({"policies": {"Certificates": trusted}}))
    write("/etc/pivp11/config.toml", 'keys = ["9A"]')
    system("--force")
    cli("chain", "add", "--system", pki.save("cas.pem", agency.issuing, agency.policy))
    assert findings("programs", env=machine("firefox"))[0][1] == "firefox is set up for every user"
    profile = firefox.new_profile(home / ".mozilla/firefox")
    with firefox.site(agency.root_ca) as address:
        assert "CN=Test Cardholder" in firefox.visit(profile, address)


@pytest.mark.parametrize("program", ["firefox-esr", "thunderbird"])
def test_a_profile_that_had_opensc_by_policy_changes_over(embed, home, program):
    embed()
    policy = f"/etc/{program.removesuffix('-esr')}/policies/policies.json"
    write(policy, json.dumps({"policies": {"SecurityDevices": {"CAC": opensc()}}}))
    profile, _ = mozilla.new_profile(home / "profiles")
    listing = write(profile / "pkcs11.txt", f"library={opensc()}\nname=CAC\n\n")
    system("--force")
    with running(program, "--headless", "--profile", profile):
        wait_until(lambda: MODULE in listing.read_text(), "the module", 60)
    assert "opensc" not in listing.read_text()


@pytest.mark.parametrize(
    "devices",
    [
        None,
        {"HSM": "/opt/hsm.so"},
        {"Add": {"HSM": "/opt/hsm.so", "Carte à puce": "/usr/lib/onepin-opensc-pkcs11.so"}},
        {"Add": {"CAC": "opensc-pkcs11.so"}, "Delete": ["Old"]},
        {"Add": {"CAC": "opensc-pkcs11.so"}, "Delete": ["CAC"]},
        {"Unread": "/opt/other.so", "Delete": ["Old"]},
    ],
)
def test_a_policy_is_merged_and_restored(devices):
    theirs = {"DisableTelemetry": True, **({"SecurityDevices": devices} if devices else {})}
    document = {"comment": "ours", "policies": theirs}
    write(POLICY, before := json.dumps(document, indent="\t", ensure_ascii=False) + "\n").chmod(
        0o640
    )
    system("firefox", "--force")
    merged = json.loads(POLICY.read_text())["policies"]
    added = merged["SecurityDevices"].get("Add", merged["SecurityDevices"])
    assert merged["DisableTelemetry"] and "opensc" not in str(merged)
    assert added == {"pivp11": MODULE} | ({"HSM": "/opt/hsm.so"} if "HSM" in before else {})
    assert not system("firefox")["changed"] and POLICY.read_text().startswith('{\n\t"comment"')
    system("--undo", "--force")
    assert json.loads(POLICY.read_text()) == document and POLICY.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    "text",
    ["{", "[]", '{"policies": 1}', '{"policies": {"SecurityDevices": {"Add": []}}}', "[" * 100_000],
    ids=range(5),
)
def test_a_damaged_policy_is_left_alone_and_stops_nothing_else(text):
    write(POLICY, text)
    assert list(system("--force", code=1)["failures"]) == ["firefox"]
    assert POLICY.read_text() == text and provider() == MODULE


def test_the_policy_of_firefoxs_own_folder_is_not_hidden():
    run("mount", "-t", "tmpfs", "-o", "mode=755", "none", "/opt")
    try:
        own = write(
            "/opt/firefox/distribution/policies.json", '{"policies": {"DisablePocket": true}}'
        )
        system("--force")
        assert MODULE in own.read_text() and "Pocket" in own.read_text() and not POLICY.exists()
    finally:
        run("umount", "/opt")


def test_an_installation_that_others_cannot_reach_is_warned_of(public, embed):
    embed()
    (public / "private").mkdir(0o700)
    installed = Installation(public / "private/env")
    assert "Other users cannot load" in installed.cli("setup", "--system", "--force").out
    shutil.rmtree("/usr/local/lib/pivp11")
    fixes = {fix for _, detail, fix in findings("modules") if "is gone" in detail}
    assert {f"Run `pivp11 setup --system {name}`." for name in ("ssh", "firefox")} <= fixes


def test_only_root_can(public):
    installed = Installation.for_everyone(public)
    for words in (["setup"], ["chain", "remove", "--all"]):
        assert "sudo" in installed.cli(*words, "--system", wrapper=NOBODY, code=1).err
