package keyspace

import "github.com/zraft/zraft/snapshot"

// A Decoded is one key of a stream, which belongs to no space.
type Decoded struct {
	DB   int
	Name []byte
	Size int // the memory that it would take

	object *Object // whose value is hollow if the Decoder is measuring
}

// ExpiredBy reports whether its life is over at that time.
func (k Decoded) ExpiredBy(now int64) bool { return k.object.expiredBy(now) }

// Encode writes it as EncodeKeys would, for a space with that clock.
func (k Decoded) Encode(w *snapshot.Writer, clock int64) { encodeKey(w, k.DB, k.object, clock) }

// PutDecoded stores a key in place of whatever is there. It must come from a Decoder that
// is not measuring, and has been given the space's seed.
func (a *Access) PutDecoded(k Decoded) { a.put(k.DB, k.Name, k.object) }

// Visit has each key passed to visit instead of being kept. Only a Decoder that is
// measuring then notices a key that is repeated.
func (d *Decoder) Visit(visit func(Decoded)) { d.visit = visit }

// Select has keys passed over unless wanted accepts them.
func (d *Decoder) Select(wanted func(db int, key []byte) bool) { d.selected = wanted }

// Reseed has values built for a space with this seed. It comes before Head.
func (d *Decoder) Reseed(seed uint64) { d.space.seed = seed }

// Blank returns a space without keys that has the seed, the clock, the slots and the rules which Head has read.
func (d *Decoder) Blank() *Space {
	return &Space{seed: d.order, clock: d.space.clock, owned: share{slots: d.space.owned.slots}, placed: d.space.placed}
}
