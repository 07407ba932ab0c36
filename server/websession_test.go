package server

import (
	"errors"
	"testing"

	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/pipeline"
)

func TestSmallHTTPRepliesNeedNoneOfTheBudget(t *testing.T) {
	budget := &conn.Budget{Limit: 1 << 20}
	budget.Overdraw(2 << 20) // as while one client is sent a large reply
	b := replyBuffer{budget: budget, limit: 1 << 20}
	if _, err := b.Write([]byte(":1\r\n")); err != nil {
		t.Errorf("a small reply gives %v", err)
	}
	if _, err := b.Write(make([]byte, pipeline.SendBytes)); !errors.Is(err, conn.ErrNoRoom) {
		t.Errorf("a large reply gives %v", err)
	}
}
