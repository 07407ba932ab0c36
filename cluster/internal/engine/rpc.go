package engine

import (
	"encoding/binary"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/wire"
)

// Appends are most of what nodes say to each other, so they have a binary form.
// Raft's other messages travel as JSON.
//
//	request  = id:bytes addr:bytes term previousIndex previousTerm commitIndex count entry... checksum:u32
//	entry    = term type:u8 data:bytes
//	response = term lastIndex flags:u8
//
// Numbers without a width are uvarints.
const (
	appendSucceeded = 1 << iota
	appendRetryAtOnce
)

func encodeAppend(req *raft.AppendEntriesRequest) []byte {
	size := 64 + len(req.ID) + len(req.Addr)
	for _, e := range req.Entries {
		size += 16 + len(e.Data)
	}
	body := wire.AppendBytes(wire.AppendBytes(make([]byte, 0, size), req.ID), req.Addr)
	for _, n := range []uint64{req.Term, req.PrevLogEntry, req.PrevLogTerm, req.LeaderCommitIndex, uint64(len(req.Entries))} {
		body = binary.AppendUvarint(body, n)
	}
	for _, e := range req.Entries {
		body = wire.AppendBytes(append(binary.AppendUvarint(body, e.Term), byte(e.Type)), e.Data)
	}
	return wire.Seal(body)
}

func decodeAppend(body []byte) (*raft.AppendEntriesRequest, error) {
	body, err := wire.Unseal(body)
	if err != nil {
		return nil, err
	}
	d := wire.NewDecoder(body)
	req := &raft.AppendEntriesRequest{
		RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: d.Bytes(), Addr: d.Bytes()},
		Term:      d.Uvarint(), PrevLogEntry: d.Uvarint(), PrevLogTerm: d.Uvarint(), LeaderCommitIndex: d.Uvarint(),
	}
	for i := range uint64(d.Count()) {
		e := &raft.Log{Index: req.PrevLogEntry + 1 + i, Term: d.Uvarint(), Type: raft.LogType(d.Byte()), Data: d.Bytes()}
		if d.Err() != nil || e.Type != raft.LogCommand && e.Type != raft.LogNoop && e.Type != raft.LogConfiguration {
			return nil, wire.ErrMalformed
		}
		req.Entries = append(req.Entries, e)
	}
	return req, d.Err()
}

func encodeAppendResponse(resp *raft.AppendEntriesResponse) []byte {
	var flags byte
	if resp.Success {
		flags |= appendSucceeded
	}
	if resp.NoRetryBackoff {
		flags |= appendRetryAtOnce
	}
	return append(binary.AppendUvarint(binary.AppendUvarint(make([]byte, 0, 24), resp.Term), resp.LastLog), flags)
}

func decodeAppendResponse(body []byte, resp *raft.AppendEntriesResponse) error {
	d := wire.NewDecoder(body)
	resp.Term, resp.LastLog = d.Uvarint(), d.Uvarint()
	flags := d.Byte()
	resp.Success, resp.NoRetryBackoff = flags&appendSucceeded != 0, flags&appendRetryAtOnce != 0
	return d.Err()
}
