package stats

import (
	"bytes"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// Scripts make up codes of their own. Those past these bounds count as ERR.
const (
	maxErrorCodes     = 128
	maxErrorCodeBytes = 32
)

// errorCodes counts error replies by their first word, for INFO.
type errorCodes struct {
	mu     sync.Mutex
	counts map[string]int
}

func (e *errorCodes) add(code []byte) {
	code = bytes.TrimSpace(code)
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.counts == nil {
		e.counts = map[string]int{}
	}
	fits := len(code) > 0 && len(code) <= maxErrorCodeBytes && !slices.ContainsFunc(code, breaksInfo)
	if !fits || len(e.counts) >= maxErrorCodes && e.counts[string(code)] == 0 {
		code = []byte("ERR")
	}
	e.counts[string(code)]++
}

func breaksInfo(c byte) bool { return c < '!' || c > '~' || strings.IndexByte(":,=#", c) >= 0 }

func (e *errorCodes) reset() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.counts = nil
}

func (e *errorCodes) report(r *report) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, code := range slices.Sorted(maps.Keys(e.counts)) {
		r.text("errorstat_"+code, "count="+strconv.Itoa(e.counts[code]))
	}
}
