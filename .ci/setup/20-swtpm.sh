# A software TPM for the attester to talk to, and the tools that prepare and check it.
need_packages swtpm swtpm-tools tpm2-tools libtss2-tcti-swtpm0
