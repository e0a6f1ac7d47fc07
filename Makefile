# A thin front for CMake. Plain `make` and `make single-header` install nothing; the other targets first install
# what they need.

BUILD ?= build
JOBS ?= $(shell nproc)
# Many tests mostly wait for the disk.
TEST_JOBS ?= $(shell expr 2 \* $(JOBS))
SOAK_SECONDS ?= 60

LIBRARY_PACKAGES = gcc libc6-dev cmake liburing-dev libaio-dev libxxhash-dev
BENCH_PACKAGES = $(LIBRARY_PACKAGES) fio liblmdb-dev libsqlite3-dev curl libcurl4-openssl-dev
TEST_PACKAGES = $(BENCH_PACKAGES) g++ libcmocka-dev spin valgrind wamerican unicode-data \
	gnuplot-nox gzip bzip2 xz-utils zstd lz4 lmdb-utils
REMOTE_PACKAGES = $(TEST_PACKAGES) radosgw ceph-mon ceph-osd openssl
ENGINE_PACKAGES = $(REMOTE_PACKAGES) sqlite3 clang
DEB_PACKAGES = $(LIBRARY_PACKAGES) libsqlite3-dev libcurl4-openssl-dev dpkg-dev file
PACKAGING_PACKAGES = $(TEST_PACKAGES) sqlite3 clang musl-tools git pkg-config groff-base
AARCH64_PACKAGES = $(LIBRARY_PACKAGES) gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
DEBOOTSTRAP_PACKAGES = debootstrap git
LINT_PACKAGES = $(TEST_PACKAGES) git clang clang-format clang-tidy shellcheck

INSTALL = scripts/install-packages.sh
CONFIGURE = cmake -S . -B $(BUILD) $(CMAKE_FLAGS)
COMPILE = MAKEFLAGS=--no-print-directory cmake --build $(BUILD) -j $(JOBS)

.PHONY: all demo bench single-header deb test test-engines test-nvme test-remote test-packaging test-aarch64 \
	test-debootstrap soak coverage lint ci-packages clean

all:
	$(CONFIGURE)
	$(COMPILE)

demo:
	@$(INSTALL) $(LIBRARY_PACKAGES)
	$(CONFIGURE)
	$(COMPILE) --target ucache-kv
	$(BUILD)/ucache-kv demo $(BUILD)

bench:
	@$(INSTALL) $(BENCH_PACKAGES) gnuplot-nox
	@$(MAKE) --no-print-directory all
	scripts/bench.sh $(BUILD)

single-header:
	mkdir -p $(BUILD)/single
	scripts/single-header.sh >$(BUILD)/single/ucache.h

deb:
	@$(INSTALL) $(DEB_PACKAGES)
	@$(MAKE) --no-print-directory all BUILD=$(BUILD)-deb CMAKE_FLAGS="-DBUILD_TESTING=OFF -DCMAKE_INSTALL_PREFIX=/usr"
	cd $(BUILD)-deb && rm -f *.deb && cpack

test:
	@$(INSTALL) $(TEST_PACKAGES)
	@$(MAKE) --no-print-directory all
	cd $(BUILD) && ctest -j $(TEST_JOBS) --output-on-failure --no-tests=error $(CTEST_FLAGS)

test-engines:
	@$(INSTALL) $(ENGINE_PACKAGES)
	@$(MAKE) --no-print-directory all
	cd $(BUILD) && ctest -C engines -L engines -j $(JOBS) --output-on-failure --no-tests=error

test-nvme:
	@$(INSTALL) $(TEST_PACKAGES)
	@$(MAKE) --no-print-directory all
	tests/store/nvme/run.sh $(BUILD)

test-remote:
	@$(INSTALL) $(REMOTE_PACKAGES)
	@$(MAKE) --no-print-directory all
	tests/store/remote/run.sh $(BUILD)

test-packaging: deb
	@$(INSTALL) $(PACKAGING_PACKAGES)
	@$(MAKE) --no-print-directory all
	cd $(BUILD) && ctest -C packaging -L packaging -j $(JOBS) --output-on-failure --no-tests=error

test-aarch64:
	@$(INSTALL) $(AARCH64_PACKAGES)
	tests/packaging/aarch64.sh $(BUILD)-aarch64

test-debootstrap: deb
	@$(INSTALL) $(DEBOOTSTRAP_PACKAGES)
	tests/packaging/debootstrap.sh $(BUILD)-deb/ucache_*.deb

soak:
	@$(INSTALL) $(TEST_PACKAGES)
	$(CONFIGURE)
	$(COMPILE) --target ucache-soak
	$(BUILD)/ucache-soak $(SOAK_SECONDS)

coverage:
	@$(INSTALL) $(TEST_PACKAGES) gcovr
	scripts/coverage.sh $(BUILD)-coverage

lint:
	@$(INSTALL) $(LINT_PACKAGES)
	$(CONFIGURE)
	scripts/lint.sh $(BUILD)

# In one go, so that no build sees the system change under it. The guests' script installs its own tools.
ci-packages:
	@$(INSTALL) $(sort $(ENGINE_PACKAGES) $(DEB_PACKAGES) $(PACKAGING_PACKAGES) $(AARCH64_PACKAGES) \
		$(DEBOOTSTRAP_PACKAGES) $(LINT_PACKAGES) runsc)

clean:
	rm -rf $(BUILD) $(BUILD)-*
