# A thin front for CMake. Plain `make` installs nothing; the other targets first install what they need.

BUILD ?= build
JOBS ?= $(shell nproc)
# Tests labelled `once` gain nothing from a sanitizer or another user, so CI runs them in one build only.
# Many tests mostly wait for the disk.
TEST_JOBS ?= $(shell expr 2 \* $(JOBS))
SOAK_SECONDS ?= 60

LIBRARY_PACKAGES = gcc libc6-dev cmake liburing-dev libaio-dev libxxhash-dev
BENCH_PACKAGES = $(LIBRARY_PACKAGES) fio liblmdb-dev libsqlite3-dev curl libcurl4-openssl-dev
TEST_PACKAGES = $(BENCH_PACKAGES) g++ libcmocka-dev spin valgrind wamerican unicode-data \
	gnuplot-nox gzip bzip2 xz-utils zstd lz4 lmdb-utils
REMOTE_PACKAGES = $(TEST_PACKAGES) radosgw ceph-mon ceph-osd openssl
ENGINE_PACKAGES = $(REMOTE_PACKAGES) sqlite3 clang

INSTALL = scripts/install-packages.sh
CONFIGURE = cmake -S . -B $(BUILD) $(CMAKE_FLAGS)
COMPILE = MAKEFLAGS=--no-print-directory cmake --build $(BUILD) -j $(JOBS)

.PHONY: all demo test test-engines test-nvme test-remote soak coverage lint clean

all:
	$(CONFIGURE)
	$(COMPILE)

demo:
	@$(INSTALL) $(LIBRARY_PACKAGES)
	$(CONFIGURE)
	$(COMPILE) --target ucache-kv
	$(BUILD)/ucache-kv demo $(BUILD)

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
	tests/nvme/run.sh $(BUILD)

test-remote:
	@$(INSTALL) $(REMOTE_PACKAGES)
	@$(MAKE) --no-print-directory all
	tests/remote/run.sh $(BUILD)

soak:
	@$(INSTALL) $(TEST_PACKAGES)
	$(CONFIGURE)
	$(COMPILE) --target ucache-soak
	$(BUILD)/ucache-soak $(SOAK_SECONDS)

coverage:
	@$(INSTALL) $(TEST_PACKAGES) gcovr
	scripts/coverage.sh $(BUILD)-coverage

lint:
	@$(INSTALL) $(TEST_PACKAGES) git clang clang-format clang-tidy shellcheck
	$(CONFIGURE)
	scripts/lint.sh $(BUILD)

clean:
	rm -rf $(BUILD) $(BUILD)-*
