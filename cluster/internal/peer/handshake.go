package peer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/hashicorp/raft"
)

// protocol is the name and version that begin each half of the handshake.
const protocol = "ZRAFT\x01"

const minHandshakeTimeout = 2 * time.Second

// A channel is what a connection is for. Its name is on the wire.
type channel string

const (
	channelCalls  channel = "calls"
	channelStream channel = "stream"
	channelProbe  channel = "probe" // open to any node, in any cluster or none

	// These are open to every shard that has the same root ID.
	channelShardCalls  channel = "visits"
	channelSharedCalls channel = "shared" // from level 3
	channelDownload    channel = "download"
)

func (c channel) quota() quota {
	switch c {
	case channelProbe:
		return strangers
	case channelShardCalls, channelSharedCalls, channelDownload:
		return otherShards
	default:
		return ownGroup
	}
}

// A hello opens the handshake.
type hello struct {
	Channel channel       `json:"channel"`
	Cluster string        `json:"cluster"`
	From    raft.ServerID `json:"from"`
	Addr    string        `json:"addr,omitempty"` // of the caller
	To      raft.ServerID `json:"to"`
	RootID  string        `json:"family,omitempty"`
	// ToCluster is the ID of the group that a call to another shard is meant for.
	ToCluster string `json:"toCluster,omitempty"`
}

// A welcome answers a hello. The connection goes on unless it has a refusal or a profile.
type welcome struct {
	Refusal string   `json:"refusal,omitempty"`
	Profile *Profile `json:"profile,omitempty"`
}

// greet is the listening half of the handshake.
func (n *Network) greet(conn *trackedConn) (hello, error) {
	_ = conn.SetDeadline(time.Now().Add(n.HandshakeTimeout()))
	h, err := readJSON[hello](conn)
	var answer welcome
	if err == nil && h.Channel == channelProbe {
		profile := n.Profile()
		answer.Profile = &profile
	} else if err == nil {
		if err = n.admit(h); err == nil {
			err = conn.countAs(h.Channel.quota())
		}
	}
	if err != nil {
		answer.Refusal = err.Error()
	}
	if h.Cluster != "" && (err != nil || h.Channel == channelProbe) {
		n.callers.note(h)
	}
	return h, errors.Join(err, writeJSON(conn, answer), conn.SetDeadline(time.Time{}))
}

// admit returns why a connection is not meant for this node, or nil.
func (n *Network) admit(h hello) error {
	select {
	case <-n.open:
	default:
		return errors.New("the node is still starting")
	}
	betweenShards, rootID := h.Channel.quota() == otherShards, ""
	if betweenShards {
		rootID = n.RootID()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case betweenShards && h.RootID != rootID:
		return fmt.Errorf("the node's shards have the root ID %s, not %q", rootID, h.RootID)
	case betweenShards && h.ToCluster != "" && h.ToCluster != n.cluster:
		return fmt.Errorf("the node belongs to cluster %s, not %q", n.cluster, h.ToCluster)
	case betweenShards:
	case h.Cluster != n.cluster:
		return fmt.Errorf("the node belongs to cluster %s, not %q", n.cluster, h.Cluster)
	case h.To != n.Self.ID:
		return fmt.Errorf("the node is %s, not %q", n.Self.ID, h.To)
	case h.Channel != channelStream && h.Channel != channelCalls:
		return fmt.Errorf("there is no channel %q", h.Channel)
	}
	return nil
}

func (n *Network) hello(ch channel, to raft.ServerID) hello {
	n.mu.Lock()
	defer n.mu.Unlock()
	return hello{Channel: ch, Cluster: n.cluster, From: n.Self.ID, Addr: n.Self.Addr, To: to}
}

// dial connects to a target and shakes hands. A redirection that fails is forgotten.
func (n *Network) dial(ctx context.Context, to Target, ch channel) (net.Conn, error) {
	addr, h := n.AddrOf(to), n.hello(ch, to.ID)
	if cluster, ok := to.inShard(); ok {
		h.To, h.RootID, h.ToCluster = "", n.RootID(), cluster
	}
	conn, _, err := n.connect(ctx, addr, h)
	if err != nil && addr != to.Addr {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.redirects, to)
	}
	return conn, err
}

func (n *Network) connect(ctx context.Context, addr string, h hello) (net.Conn, welcome, error) {
	ctx, cancel := context.WithTimeout(ctx, n.HandshakeTimeout())
	defer cancel()
	raw, err := n.reach(ctx, addr)
	if err != nil {
		return nil, welcome{}, err
	}
	conn, err := n.track(raw, addr, h.Channel.quota())
	if err != nil {
		return nil, welcome{}, err
	}
	var answer welcome
	err = during(ctx, conn, func() error {
		if err := writeJSON(conn, h); err != nil {
			return err
		}
		if answer, err = readJSON[welcome](conn); err == nil && answer.Refusal != "" {
			err = fmt.Errorf("refused: %s", answer.Refusal)
		}
		return err
	})
	if err != nil {
		return nil, answer, fmt.Errorf("peer %s: %w", addr, err)
	}
	return conn, answer, nil
}
