package handler

// builtBytes is the size of the values that a unit has built. A reply that is rendered later
// keeps such a value in memory, even after the unit has replaced it with the next one.
type builtBytes struct {
	fresh    int // since the latest such reply
	referred int // between that reply and the one before it
}

// Built notes so many bytes of data that no client has sent. It bears only on replies.
func (c *Call) Built(bytes int) { c.built.fresh += c.Rates.BuiltBytes.Of(bytes) }

// HoldBuilt notes another reply that is rendered later, and counts the bytes that the one before
// it may keep beside the data. Unless something has been built in between, they share one value.
func (c *Call) HoldBuilt() {
	kept := 0
	if b := &c.built; b.fresh > 0 {
		kept, b.referred, b.fresh = b.referred, b.fresh, 0
	}
	c.Out.Hold(kept)
}
