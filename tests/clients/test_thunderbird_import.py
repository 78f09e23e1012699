"""Debian's Thunderbird takes what a .pst becomes as its Local Folders."""

from pathlib import Path

from marionette_driver.marionette import Marionette

from support import outlook
from support.mail import sealed, with_key
from support.mozilla import new_profile
from support.pst import pst
from support.ssh import running
from support.tools import wait_for_port, wait_until

# Each folder's messages, or nothing while one is still being indexed.
LIST = """
const { MailServices } = ChromeUtils.importESModule("resource:///modules/MailServices.sys.mjs");
const found = {};
for (const folder of MailServices.accounts.localFoldersServer.rootFolder.descendants) {
    try {
        folder.QueryInterface(Ci.nsIMsgLocalMailFolder).getDatabaseWithReparse(null, null);
    } catch {
        return null;
    }
    if (folder.locked) return null;
    const rows = [...folder.messages].map(each => [
        each.mime2DecodedSubject, each.mime2DecodedAuthor, each.dateInSeconds, each.isRead]);
    const parent = folder.parent.isServer ? "" : folder.parent.name;
    if (rows.length) found[`${parent}/${folder.name}`] = rows;
}
return found;
"""
ACCOUNT = {
    "mail.accountmanager.accounts": "account1",
    "mail.accountmanager.localfoldersserver": "server1",
    "mail.account.account1.server": "server1",
    "mail.server.server1.type": "none",
    "mail.server.server1.hostname": "Local Folders",
    "mail.server.server1.userName": "nobody",
    "mail.server.server1.directory-rel": "[ProfD]Mail/Local Folders",
}


def test_folders_dates_senders_and_flags_arrive(home):
    read = outlook.smime("Café", sealed(1, "-outform", "DER"))
    unread = outlook.note("New", TEXT="Hello\r\nFrom here", FLAGS=0)
    Path("in.pst").write_bytes(pst(("Old", [read, unread, ("Été 2014", [read])])))
    profile, port = new_profile(home / ".thunderbird")
    with_key("in.pst", "-o", profile / "Mail/Local Folders")
    with (profile / "user.js").open("a") as file:
        file.writelines(f'user_pref("{name}", "{value}");\n' for name, value in ACCOUNT.items())
    options = "--headless", "--marionette", "--remote-allow-system-access", "--profile", profile
    with running("thunderbird", *options):
        wait_for_port(port)
        program = Marionette("127.0.0.1", port=port)
        program.start_session()
        program.set_context("chrome")
        found = wait_until(lambda: program.execute_script(LIST, sandbox="system"), "folders", 60)
    rest = '"Ann" <ann@pivp11.example>', outlook.SENT.timestamp()
    assert found == {
        "/Old": [["Café", *rest, True], ["New", *rest, False]],
        "Old/Été 2014": [["Café", *rest, True]],
    }
