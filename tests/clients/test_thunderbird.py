"""Debian's Thunderbird opens old mail, and shows it in a tab."""

from functools import partial
from pathlib import Path

from marionette_driver.errors import UnexpectedAlertOpen
from marionette_driver.marionette import Marionette

from pivp11.keys.files import pem
from pivp11.piv.standard import slots
from support import cards
from support.mozilla import ANSWER_PROMPTS, new_profile
from support.ssh import running
from support.tools import PIN, cli, openssl, wait_for_port, wait_until

# Stores a message in Local Folders, and opens it in a tab.
OPEN = """
const [source, name] = arguments;
const { MailServices } = ChromeUtils.importESModule("resource:///modules/MailServices.sys.mjs");
if (!MailServices.accounts.allServers.length) MailServices.accounts.createLocalMailAccount();
const root = MailServices.accounts.localFoldersServer.rootFolder;
const folder = root.QueryInterface(Ci.nsIMsgLocalMailFolder).createLocalSubfolder(name);
const header = folder.QueryInterface(Ci.nsIMsgLocalMailFolder).addMessage(source);
Services.wm.getMostRecentWindow("mail:3pane").document.getElementById("tabmail")
    .openTab("mailMessageTab", { messageURI: folder.getUriForMsg(header) });
"""
SHOWN = """
const tabs = Services.wm.getMostRecentWindow("mail:3pane").document.getElementById("tabmail");
const page = tabs.currentAboutMessage?.document.getElementById("messagepane")?.contentDocument;
return page?.body?.textContent.includes(arguments[0]);
"""
RETIRED = {"82": "RSA-2048", "83": "P-256", "84": "P-384"}
MESSAGES = [
    ("82", "-aes256"),
    ("82", "-des3"),
    ("82", "-aes128 -keyopt rsa_padding_mode:oaep"),
    ("83", "-aes128"),
    ("83", "-aes256 -keyopt ecdh_kdf_md:sha256"),
    ("83", "-des3 -wrap id-aes128-wrap"),
    ("84", "-aes256 -keyopt ecdh_kdf_md:sha384"),
]


def shows(program, text):
    try:
        return program.execute_script(SHOWN, [text], sandbox="system")
    except UnexpectedAlertOpen:  # the PIN dialog, which is about to be answered
        return False


def test_mail_to_retired_rsa_and_ec_keys_opens_after_one_pin(insert, home):
    issuer = cards.new_issuer("yubikey")
    state = issuer.issue()
    for slot, algorithm in RETIRED.items():
        issuer.add_key(state, slots.BY_NAME[slot], algorithm)
        Path(slot).write_bytes(pem.encode("CERTIFICATE", cards.certificate_of(state, slot)))
    card = insert(state)
    profile, port = new_profile(home / ".thunderbird")
    cli("setup", "thunderbird")
    options = "--headless", "--marionette", "--remote-allow-system-access", "--profile", profile
    with running("thunderbird", *options):
        wait_for_port(port)
        program = Marionette("127.0.0.1", port=port)
        program.start_session({"unhandledPromptBehavior": "ignore"})
        program.set_context("chrome")
        program.execute_script(ANSWER_PROMPTS, [PIN], sandbox="system")
        for number, (slot, choices) in enumerate(MESSAGES):
            text = f"Old news for {slot}, sealed with {choices}.\n" * 500
            sealing = "cms", "-encrypt", "-text", "-subject", "Old", "-recip", slot
            mail = openssl(*sealing, *choices.split(), stdin=text.encode()).out
            program.execute_script(OPEN, [mail, f"old{number}"], sandbox="system")
            shown = partial(shows, program, text.strip())
            wait_until(shown, f"the text sealed for {slot} with {choices}", 60)
        assert program.get_pref("test.prompts") == 1
        program.delete_session()
    assert card.pins == [PIN]
    assert {f"{each.p2:X}" for each in card.sent(cards.AUTHENTICATE)} == set(RETIRED)
