package replica

import (
	"errors"
	"testing"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/internal/fault"
)

func TestEachBatchIsAdmittedOnce(t *testing.T) {
	var o origins
	for i, tt := range []struct {
		origin, sequence uint64
		fresh            bool
	}{
		{7, 1, true}, {7, 1, false}, {8, 1, true},
		{7, 3, true}, {7, 2, false}, // its origin gave up on 2 before it sent 3
	} {
		if fresh, refusal := o.admit(entry.Entry{Origin: tt.origin, Sequence: tt.sequence}, uint64(i+1), fault.Points{}); fresh != tt.fresh || refusal != nil {
			t.Errorf("step %d: fresh is %v, with the refusal %v", i, fresh, refusal)
		}
	}
}

func TestAForgottenOriginCannotRepeatABatch(t *testing.T) {
	var o origins
	admit := func(origin, sequence, floor, index uint64) (bool, error) {
		return o.admit(entry.Entry{Origin: origin, Sequence: sequence, Floor: floor}, index, fault.Points{})
	}
	_, _ = admit(1, 5, 9, 10)
	for i := range uint64(maxOrigins) {
		_, _ = admit(2+i, 1, 10, 11+i)
	}
	if len(o.latest) != maxOrigins {
		t.Errorf("%d origins are remembered", len(o.latest))
	}
	if fresh, refusal := admit(1, 5, 9, 5000); fresh || !errors.Is(refusal, ErrOriginForgotten) {
		t.Errorf("the old batch: fresh is %v, with the refusal %v", fresh, refusal)
	}
	if fresh, refusal := admit(1, 6, 5000, 5001); !fresh {
		t.Errorf("its origin's next batch is not fresh: %v", refusal)
	}
}
