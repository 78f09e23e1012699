"""What Firefox and Thunderbird share: a profile that Marionette can drive, and the PIN dialog."""

from support.tools import free_port

# Answers each PIN dialog, and counts them.
ANSWER_PROMPTS = """
const pin = arguments[0];
Services.obs.addObserver(window => {
    Services.prefs.setIntPref("test.prompts", Services.prefs.getIntPref("test.prompts", 0) + 1);
    window.document.getElementById("password1Textbox").value = pin;
    window.setTimeout(() => window.document.querySelector("dialog").acceptDialog());
}, "common-dialog-loaded");
"""


def new_profile(folder):
    """The profile's folder, and its Marionette port."""
    profile, port = folder / "test", free_port()
    profile.mkdir(parents=True)
    (folder / "profiles.ini").write_text("[Profile0]\nIsRelative=1\nPath=test\n")
    (profile / "user.js").write_text(
        f'user_pref("marionette.port", {port});\n'
        'user_pref("security.default_personal_cert", "Select Automatically");\n'
        'user_pref("network.manage-offline-status", false);\n'
    )
    return profile, port
