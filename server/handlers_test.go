package server

import (
	"testing"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/commandinfo"
	"github.com/zraft/zraft/server/internal/pipeline"
	"github.com/zraft/zraft/server/internal/pubsub"
)

func TestEveryCommandIsAnswered(t *testing.T) {
	for _, cmd := range commandinfo.All() {
		onlyAParent := len(cmd.Subcommands) > 0 && !cmd.Accepts(1)
		if handlers[cmd.ID].run == nil && !onlyAParent && !cmd.Has(command.Read|command.Write) {
			t.Errorf("%s has no handler", cmd.Name)
		}
	}
}

func TestEveryAdditionIsACommand(t *testing.T) {
	for name := range command.Additions {
		unlisted := fsm.Op{Args: [][]byte{[]byte(name)}}.Append(nil) // which only nodes can send
		if command.Named(name) == nil && fsm.Check(unlisted) != nil {
			t.Errorf("%s is not a command", name)
		}
	}
}

type byteCounter int

func (n *byteCounter) Write(p []byte) (int, error) {
	*n += byteCounter(len(p))
	return len(p), nil
}

// Celery's connection for results sends nothing else, for months.
func TestConfirmationsDoNotAddUpToTheLimitOfOneReply(t *testing.T) {
	var sent byteCounter
	c, name := &session{pipeline: pipeline.New(pipeline.Config{}, &sent)}, make([]byte, 256)
	c.out = &c.pipeline.Out
	rounds := resp.MaxReplyBytes/len(name) + 100
	for range rounds {
		c.answer(unsubscribe(pubsub.Channel)(c, [][]byte{name}))
	}
	c.pipeline.Send()
	if want := rounds * len("*3\r\n$11\r\nunsubscribe\r\n$256\r\n"+string(name)+"\r\n:0\r\n"); int(sent) != want {
		t.Errorf("%d bytes were sent, not %d", sent, want)
	}
}
