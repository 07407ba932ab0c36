package conn

// A Lock is a mutex for holders that wait for the network or a timer. In testing/synctest, the
// clock stands still while anyone waits for a sync.Mutex, so such a holder would never let go.
type Lock chan struct{}

// NewLock returns a Lock that nobody holds.
func NewLock() Lock { return make(Lock, 1) }

// Lock implements sync.Locker.
func (l Lock) Lock() { l <- struct{}{} }

// Unlock implements sync.Locker.
func (l Lock) Unlock() { <-l }
