"""The PIV card application (SP 800-73), with the YubiKey extensions."""
