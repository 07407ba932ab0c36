package call

import (
	"encoding/binary"
	"fmt"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// The answer to a write or a read begins with one of these bytes. After RepliesFollow come
// their count, and then each reply behind its length.
const (
	RepliesFollow   = 0
	RepliesWithheld = 1 // they are too large, too costly or not at hand
	ClockBehind     = 2 // see fsm.ErrClockBehind
	LeaderBusy      = 3 // see ErrLeaderBusy; only nodes from level 2 on understand it
)

// maxRepliesBytes is the size above which a caller gets its replies sooner from its own replica.
const maxRepliesBytes = 8 << 20

func beginReplies(count int) []byte {
	return binary.AppendUvarint(append(make([]byte, 0, 16+8*count), RepliesFollow), uint64(count))
}

// EncodeReplies is for a caller with a replica of its own. It withholds replies that are nil or large.
func EncodeReplies(replies []resp.Reply) []byte {
	if replies == nil {
		return []byte{RepliesWithheld}
	}
	body := beginReplies(len(replies))
	for _, reply := range replies {
		data, err := reply.Bytes(maxRepliesBytes - len(body))
		if err != nil {
			return []byte{RepliesWithheld}
		}
		body = wire.AppendBytes(body, data)
	}
	return body
}

// EncodeAllReplies is for a caller in another shard, which has no replica to turn to. A reply
// that does not fit becomes an error, whose text begins with the given words. The replies may
// be those of several clients, so large ones leave room for small ones.
func EncodeAllReplies(replies []resp.Reply, tooLarge string) []byte {
	const roomForLarge, small = peer.MaxFrameBytes / 2, 8 << 10
	body := beginReplies(len(replies))
	for _, reply := range replies {
		data, err := reply.Bytes(min(max(roomForLarge-len(body), small), resp.MaxReplyBytes))
		if err != nil {
			data = fmt.Appendf(nil, "-%s is too large to pass between shards; ask a node of the key's own shard\r\n", tooLarge)
		}
		body = wire.AppendBytes(body, data)
	}
	return body
}

// DecodeReplies takes the results of a call. It returns nil for withheld replies.
func DecodeReplies(body []byte, err error) ([]resp.Reply, error) {
	if err != nil {
		return nil, err
	}
	d := wire.NewDecoder(body)
	switch d.Byte() {
	case RepliesFollow:
	case ClockBehind:
		return nil, fsm.ErrClockBehind
	case LeaderBusy:
		return nil, ErrLeaderBusy
	default:
		return nil, nil
	}
	replies := make([]resp.Reply, d.Count())
	for i := range replies {
		replies[i] = resp.Raw(d.Bytes())
	}
	if d.Err() != nil {
		return nil, d.Err()
	}
	return replies, nil
}
