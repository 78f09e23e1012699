# Each target does its own set-up: system packages, the virtual environment, and the build.
PYTHON ?= python3
FUZZ_SECONDS ?= 20
STATEFUL_EXAMPLES ?= 3000
SOAK_OPERATIONS ?= 100000
BIN = .venv/bin
# Containers often set it, and then each process that a test starts compiles its source anew.
unexport PYTHONDONTWRITEBYTECODE

RUN_PACKAGES = gcc libc6-dev python3-dev python3-venv libpcsclite-dev pcscd
DEB_PACKAGES = build-essential debhelper python3-dev python3-pip libpcsclite-dev
TEST_PACKAGES = $(RUN_PACKAGES) pkg-config $(DEB_PACKAGES) man-db pkcs11-provider: git strace \
	vsmartcard-vpcd opensc openssl \
	libengine-pkcs11-openssl libnss3-dev libnss3-tools gnutls-bin p11-kit p11-kit-modules \
	bubblewrap systemd openssh-client openssh-server default-jdk-headless firefox-esr thunderbird osslsigncode \
	libpam-pkcs11 openvpn libcacard0 yubico-piv-tool python3-cryptography pst-utils gnupg \
	poppler-utils chromium xvfb xdotool
# These would change the machine's login or start a service, so they are only unpacked.
SERVICES = sssd-common libpam-sss libpam-p11 krb5-kdc krb5-admin-server krb5-pkinit krb5-user \
	cryptsetup-bin wpasupplicant hostapd iproute2 systemd-cryptsetup:
SOURCES = pyproject.toml setup.py build_ffi.py $(wildcard p11shim/* src/pivp11/*/*.c src/pivp11/*/*/*.c)

.PHONY: demo test quick bench bench-long fuzz sweep stateful soak lint deb install test-deb test-debian13 clean
.PHONY: bytecode run-packages test-packages

demo: .venv/installed
	@$(BIN)/pivp11 demo

test: bytecode .venv/services | test-packages
	$(BIN)/pytest -n auto $(TESTS)

# It leaves an earlier full run's files for the next full run to remove, which can take a minute.
quick: bytecode | test-packages
	$(BIN)/pytest -n auto -q --quick -o tmp_path_retention_count=100 $(TESTS)

bench: bytecode | test-packages
	$(BIN)/python benchmarks/report.py $(if $(WRITE),--write)

bench-long: bytecode | test-packages
	$(BIN)/python benchmarks/mail.py cores memory
	$(BIN)/python benchmarks/outlook.py
	$(BIN)/python benchmarks/timing.py child
	$(BIN)/python benchmarks/timing.py served
	$(BIN)/python benchmarks/timing.py embedded

# As in an installation. An embedded engine writes none itself.
bytecode: .venv/installed-dev
	@$(BIN)/python -m compileall -q src

sweep: .venv/installed-dev
	$(BIN)/python tests/faults/sweep.py $(JOBS)

stateful: .venv/installed-dev
	STATEFUL_EXAMPLES=$(STATEFUL_EXAMPLES) $(BIN)/pytest -n auto tests/faults/test_two_tokens.py

fuzz: .venv/installed-dev
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	$(BIN)/python tests/robustness/fuzz.py $(FUZZ_SECONDS)

soak: .venv/installed-dev | test-packages
	$(BIN)/python benchmarks/soak.py $(SOAK_OPERATIONS) embedded
	$(BIN)/python benchmarks/soak.py $(SOAK_OPERATIONS) child
	$(BIN)/python benchmarks/soak.py $(SOAK_OPERATIONS) served

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/file_access.py src

deb:
	@sh .ci/packages $(DEB_PACKAGES)
	sh packaging/build-deb .

install: deb
	$(if $(filter 0,$(shell id -u)),,sudo) apt-get install --reinstall -y ./pivp11_*.deb

test-deb: deb $(if $(UPGRADE_FROM),earlier.deb)
	sh .ci/fresh-root $$(. /etc/os-release && echo $$VERSION_CODENAME) \
		'sh .ci/check-deb $(if $(UPGRADE_FROM),&& sh .ci/check-upgrade)'

earlier.deb: deb
	old=$$(mktemp -d) && trap 'rm -rf "$$old"' EXIT && git archive $(UPGRADE_FROM) | tar -x -C "$$old" \
		&& sh "$$old/packaging/build-deb" "$$old" && mv "$$old"/pivp11_*.deb $@

test-debian13:
	sh .ci/fresh-root trixie 'make demo && make test TESTS="$(TESTS)"'

run-packages:
	@sh .ci/packages $(RUN_PACKAGES)

test-packages: | run-packages
	@sh .ci/packages $(TEST_PACKAGES)

.venv/services: Makefile | $(BIN)/pip test-packages
	sh .ci/unpack $@ $(SERVICES)

$(BIN)/pip: | run-packages
	$(PYTHON) -m venv .venv

.venv/installed: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-dev: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/installed

clean:
	rm -rf .venv build *.deb src/*.egg-info $$(find src -name '*.so')
