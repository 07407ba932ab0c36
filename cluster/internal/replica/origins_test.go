package cluster

import (
	"testing"

	"github.com/zraft/zraft/internal/fault"
)

func TestEachBatchIsAdmittedOnce(t *testing.T) {
	var o origins
	for i, tt := range []struct {
		origin, sequence uint64
		want             verdict
	}{
		{7, 1, fresh}, {7, 1, duplicate}, {8, 1, fresh},
		{7, 3, fresh}, {7, 2, duplicate}, // its origin gave up on 2 before it sent 3
	} {
		if got := o.admit(entry{origin: tt.origin, sequence: tt.sequence}, uint64(i+1), fault.Points{}); got != tt.want {
			t.Errorf("step %d: verdict %d, want %d", i, got, tt.want)
		}
	}
}

func TestAForgottenOriginCannotRepeatABatch(t *testing.T) {
	var o origins
	old := entry{origin: 1, sequence: 5, floor: 9}
	o.admit(old, 10, fault.Points{})
	for i := range uint64(maxOrigins) {
		o.admit(entry{origin: 2 + i, sequence: 1, floor: 10}, 11+i, fault.Points{})
	}
	if len(o.latest) != maxOrigins {
		t.Errorf("%d origins are remembered", len(o.latest))
	}
	if got := o.admit(old, 5000, fault.Points{}); got != tooOld {
		t.Errorf("the old batch has verdict %d", got)
	}
	if got := o.admit(entry{origin: 1, sequence: 6, floor: 5000}, 5001, fault.Points{}); got != fresh {
		t.Errorf("its origin's next batch has verdict %d", got)
	}
}
