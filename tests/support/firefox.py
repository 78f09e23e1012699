"""Real Firefox against a site that, like an agency's, names only its root CA."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from cryptography import x509
from marionette_driver.errors import JavascriptException
from marionette_driver.marionette import Marionette

from pivp11.keys.files import pem
from support import cards, pki
from support.ssh import running
from support.tools import PIN, free_port, wait_for_port, wait_until

_ANSWER_PROMPTS = """
const pin = arguments[0];
Services.obs.addObserver(window => {
    window.document.getElementById("password1Textbox").value = pin;
    window.setTimeout(() => window.document.querySelector("dialog").acceptDialog());
}, "common-dialog-loaded");
"""


def new_profile(root):
    (root / "test").mkdir(parents=True)
    (root / "profiles.ini").write_text("[Profile0]\nIsRelative=1\nPath=test\n")
    return root / "test"


@contextmanager
def site(ca, clients=None, files=False):
    """Yields its address. Its page shows the client's certificate, once that has verified.

    With `files`, it demands one, and serves the current folder.
    """
    key, port = cards.pooled_key("P-256", 77), free_port()
    name = x509.SubjectAlternativeName([x509.DNSName("localhost")])
    pki.save("site.pem", ca.certify(key.public_key, "localhost", [name], years=1))
    Path("site.key").write_bytes(pem.encode("PRIVATE KEY", key.pkcs8))
    own = "-accept", f"127.0.0.1:{port}", "-cert", "site.pem", "-key", "site.key"
    trusted = "-CAfile", pki.save("clients.pem", clients or ca.root)
    checks = (
        *trusted,
        *(("-WWW", "-Verify") if files else ("-www", "-verify")),
        "5",
        "-verify_return_error",
    )
    with running("openssl", "s_server", *own, *checks, stdin=subprocess.DEVNULL):
        wait_for_port(port)
        yield f"https://localhost:{port}/"


def _loaded_page(browser):
    """A PIN dialog makes `navigate` return early, so the document may be absent or changing."""
    script = "return document.readyState == 'complete' ? document.body?.textContent : ''"
    try:
        text = browser.execute_script(script) or ""
    except JavascriptException as problem:
        assert "unloaded" in str(problem)
        return None
    return text if "lient certificate" in text else None


@contextmanager
def browsing(profile, wrapper=(), chosen=True, output=2, **variables):
    """Unless the profile is `chosen`, Firefox must come to it by itself."""
    port = free_port()
    (profile / "user.js").write_text(
        f'user_pref("marionette.port", {port});\n'
        'user_pref("security.default_personal_cert", "Select Automatically");\n'
        'user_pref("network.manage-offline-status", false);\n'
    )
    options = "--headless", "--marionette", "--remote-allow-system-access"
    options += ("--profile", profile) * chosen
    env = os.environ | variables
    with running(*wrapper, "firefox-esr", *options, env=env, stdout=output, stderr=output):
        wait_for_port(port)
        browser = Marionette("127.0.0.1", port=port)
        browser.start_session({"unhandledPromptBehavior": "ignore"})
        with browser.using_context("chrome"):
            browser.execute_script(_ANSWER_PROMPTS, [PIN], sandbox="system")
        yield browser
        browser.delete_session()


def visit(profile, address, wrapper=(), chosen=True):
    """The page. Firefox must trust the site by itself: no exception is made for it."""
    with browsing(profile, wrapper, chosen) as browser:
        browser.navigate(address)
        return wait_until(lambda: _loaded_page(browser), "the page")
