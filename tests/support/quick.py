"""What `make quick` leaves out, so that it ends within a minute on two cores."""

from support.tools import ROOT

# Other people's programs, installers, and jobs that are run once for each fault.
_SLOW = """
    clients faults integrate released robustness services test_packaging.py
    cac/test_bsi_examples.py cryptoki/abi/test_mechanisms.py
    mail/boxes/outlook/test_code_pages.py manage/steps/test_five_steps.py
    card/test_runs_of_faults.py cryptoki/service cryptoki/test_choice_of_route.py
    cryptoki/test_hosts.py keys/files/test_key_files.py mail/boxes/outlook/pst mail/run
    manage/retired/test_rotation.py manage/test_every_kind.py report/test_copies.py
    verify/test_virtual_cards.py
"""
SLOW_PATHS = {(ROOT / "tests" / name).resolve(strict=True) for name in _SLOW.split()}
# Each starts a daemon, mounts or compiles.
SLOW_FIXTURES = {"stopped_pcscd", "private_etc", "public", "built_package", "c_host"}
