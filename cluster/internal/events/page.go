package events

import (
	"encoding/binary"
	"time"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/wire"
)

// A Request asks a shard's leader for a page.
type Request struct {
	After    uint64 // the last index that the follower has had
	WithKeys bool
	// Hold is how long the leader may wait for an event. If it is zero, the page must cover
	// all that was acknowledged before the request.
	Hold time.Duration

	// Releases before level 3 neither send nor read these.
	follower uint64 // a random number
	filter   filter
}

func (r Request) encode() []byte {
	return r.filter.append(call.Numbers(r.After, uint64(wire.Bit(r.WithKeys)), uint64(r.Hold.Milliseconds()), r.follower))
}

// DecodeRequest reads the body of a peer.Events call.
func DecodeRequest(body []byte) (Request, error) {
	d := wire.NewDecoder(body)
	r := Request{After: d.Uint64(), WithKeys: d.Uint64() != 0, Hold: time.Duration(d.Uint64()) * time.Millisecond}
	if d.More() {
		r.follower = d.Uint64()
		r.filter = decodeFilter(&d)
	}
	return r, d.Err()
}

// A page answers a Request with the events up to the index through.
type page struct {
	through                uint64
	lostKeys, lostMessages uint64 // as in the Log
	more                   bool   // the log has later events, which did not fit
	events                 []Event
}

func (p page) encode() []byte {
	data := call.Numbers(p.through, p.lostKeys, p.lostMessages, uint64(wire.Bit(p.more)))
	for _, e := range p.events {
		data = binary.AppendUvarint(binary.AppendUvarint(data, e.Index), uint64(len(e.Keys)))
		for _, key := range e.Keys {
			data = wire.AppendBytes(append(data, byte(key.DB)), []byte(key.Name))
		}
		data = binary.AppendUvarint(data, uint64(len(e.Messages)))
		for _, m := range e.Messages {
			data = wire.AppendBytes(wire.AppendBytes(append(data, wire.Bit(m.Sharded)), m.Channel), m.Payload)
		}
	}
	return data
}

func decodePage(data []byte) (page, error) {
	d := wire.NewDecoder(data)
	p := page{through: d.Uint64(), lostKeys: d.Uint64(), lostMessages: d.Uint64(), more: d.Uint64() != 0}
	for d.More() {
		e := Event{Index: d.Uvarint()}
		for range d.Count() {
			e.Keys = append(e.Keys, fsm.Key{DB: int(d.Byte()), Name: string(d.Bytes())})
		}
		for range d.Count() {
			e.Messages = append(e.Messages, fsm.Message{Sharded: d.Byte() != 0, Channel: d.Bytes(), Payload: d.Bytes()})
		}
		p.events = append(p.events, e)
	}
	return p, d.Err()
}
