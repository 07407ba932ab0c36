VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

.PHONY: build run test chaos lint bench docs clean

build: ## Build bin/zraft.
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/zraft ./cmd/zraft

run: build ## Start three nodes on this machine. ARGS go to "zraft dev".
	@exec bin/zraft dev $(ARGS)

test: ## Run the tests. Those that need a Redis server or client skip without it.
	go test -count=1 -p 1 ./...

SEEDS ?= 100
chaos: ## Run many schedules of faults. What fails is kept in chaos-failures.
	go test ./e2e -count=1 -v -timeout 0 -run '^TestChaos$$' -chaos.seeds $(SEEDS)

lint:
	go vet ./...
	go run $(GOLANGCI_LINT) run

bench: build ## Compare with Redis. Needs redis-server and redis-benchmark.
	go run ./e2e/bench -zraft bin/zraft $(ARGS)

docs: ## Write the pages that are generated from the code.
	go test ./fsm -run TestCommandReference -update

clean:
	rm -rf bin
