VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
IMAGE ?= zraft:$(shell sed -n 's/^appVersion: "\(.*\)"/\1/p' deploy/helm/zraft/Chart.yaml)
PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64
HELM := go -C deploy/test run helm.sh/helm/v4/cmd/helm
MANIFESTS ?= deploy/kubernetes/zraft.yaml
BUILD := CGO_ENABLED=0 go build -trimpath
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
RECOVERY_FILES := $(patsubst %,e2e/%_test.go,chaos clock disk emergency history membership pubsub_faults recovery safety split split_faults upgrade)
RECOVERY_TESTS = ^($(shell sed -n 's/^func \(Test[A-Za-z0-9]*\).*/\1/p' $(RECOVERY_FILES) | paste -sd '|' -))$$

.PHONY: build run test test-recovery test-programs costs sim chaos test-deploy lint bench dist dist-files image image-files manifests docs clean

build: ## Build bin/zraft.
	$(BUILD) -ldflags '-X main.version=$(VERSION)' -o bin/zraft ./cmd/zraft

run: build ## Start three nodes on this machine. ARGS go to "zraft dev".
	@exec bin/zraft dev $(ARGS)

test: ## Run the tests. Those that need a Redis server or client skip without it.
	go test -count=1 $$(go list ./... | grep -v '/e2e$$')
	go test -count=1 -tags faults -run 'Points|Hangs' ./internal/fault ./cluster/internal/store
	go test -count=1 -parallel 3 -skip '$(RECOVERY_TESTS)|^TestTheConsole' ./e2e

test-recovery: ## Run the slow tests of faults, bad disks and clocks, changes of members, splits, recoveries, interrupted restores, and upgrades.
	go test -count=1 -parallel 3 -run '$(RECOVERY_TESTS)' ./e2e

test-programs: ## Run Sidekiq, RQ, Celery, a browser and others against it, and builds for other CPUs. .ci/run lists what that needs.
	go test ./e2e -count=1 -tags programs -run '^TestPrograms|^TestTheConsole'

CASES ?= .
costs: ## Check that no command or builtin takes far more time or memory than is counted for it.
	go test ./fsm ./server -p 1 -count=1 -v -timeout 30m -run '^TestCostsOf' -costs '$(CASES)'

SEEDS ?= 100
sim: ## Simulate clusters under faults. SEED is the first seed, and what fails is kept in sim-failures.
	go run ./e2e/sim -seed $(or $(SEED),0) -seeds $(SEEDS) $(ARGS)

chaos: ## Run many schedules of faults. What fails is kept in chaos-failures.
	go test ./e2e -count=1 -v -timeout 0 -run '^TestChaos$$' -chaos.seeds $(SEEDS)

test-deploy: ## Check the chart, and run its pods as containers. Needs Docker.
	go -C deploy/test test -count=1 -timeout 20m -v ./...

lint:
	go vet ./...
	go vet -tags faults,programs ./...
	go -C deploy/test vet ./...
	go run $(GOLANGCI_LINT) run
	cd deploy/test && go run $(GOLANGCI_LINT) run

bench: build ## Compare with Redis. Needs redis-server and redis-benchmark, Docker and an hour.
	go run ./e2e/bench -zraft bin/zraft $(ARGS)

dist: ## Put archives for each platform, the chart and their checksums in bin/dist.
	rm -rf bin/dist
	set -e; for platform in $(PLATFORMS); do \
		name=zraft-$(VERSION)-$$platform; mkdir -p bin/dist/$$name; \
		GOOS=$${platform%-*} GOARCH=$${platform#*-} $(BUILD) -ldflags '-s -w -X main.version=$(VERSION)' -o bin/dist/$$name/zraft ./cmd/zraft; \
		$(MAKE) -s dist-files DEST=bin/dist/$$name; \
		tar -C bin/dist -czf bin/dist/$$name.tar.gz $$name; rm -r bin/dist/$$name; \
	done
	$(HELM) package ../helm/zraft --destination ../../bin/dist
	cd bin/dist && sha256sum *.tar.gz *.tgz > SHA256SUMS

# What an archive has beside the binary. Files keep their paths, so that the docs' links lead to them.
dist-files:
	$(if $(DEST),,$(error DEST must name a directory))
	mkdir -p '$(DEST)/deploy'
	cp -R LICENSE README.md CONTRIBUTING.md docs deploy/systemd/zraft.service '$(DEST)'
	cp -R deploy/compose.yaml deploy/grafana-dashboard.json deploy/helm deploy/kubernetes deploy/systemd '$(DEST)/deploy'

image: ## Build the container image, pulling nothing.
	GOOS=linux $(MAKE) image-files
	sed -n '/^FROM scratch/,$$p' Dockerfile | sed 's/--from=build //; s|/src/bin/image/||' > bin/image/Dockerfile
	docker build -t $(IMAGE) bin/image

image-files:
	rm -rf bin/image
	mkdir -p bin/image/data bin/image/root/etc/ssl/certs
	$(BUILD) -ldflags '-s -w -X main.version=$(VERSION)' -o bin/image/root/zraft ./cmd/zraft
	-cp /etc/ssl/certs/ca-certificates.crt bin/image/root/etc/ssl/certs
	chmod -R a+rX bin/image

manifests: ## Render the plain Kubernetes manifests from the chart.
	echo '# Rendered from deploy/helm by "make manifests". docs/kubernetes.md says how to apply it.' > $(MANIFESTS)
	$(HELM) template zraft ../helm/zraft --set auth.existingSecret=zraft >> $(MANIFESTS)

docs: ## Write the pages that are generated from the code.
	go test ./server -run TestCommandReference -update

clean:
	rm -rf bin
