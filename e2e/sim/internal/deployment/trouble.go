//go:build faults

package deployment

import "time"

// Trouble is what keeps the cluster from working: faults, and the operator's own steps.
//
// Some guarantees hold only while nodes can reach each other. A recipe that rests on one of those
// asks for calm, during which no trouble begins.
type Trouble struct {
	until time.Time
	calm  int
}

// Lasts notes trouble that has begun, and ends by itself.
func (t *Trouble) Lasts(d time.Duration) {
	if until := time.Now().Add(d); until.After(t.until) {
		t.until = until
	}
}

// Allowed reports whether trouble may begin.
func (t *Trouble) Allowed() bool { return t.calm == 0 }

// Calm returns once all trouble has ended, and every node that is meant to run does. No more is
// allowed until its result is called.
func (d *Deployment) Calm() (end func()) {
	d.Trouble.calm++
	d.Await("calm", func() bool {
		return time.Since(d.Trouble.until) > d.ElectionTimeout && All(d.Machines, func(m *Machine) bool {
			return m.held || m.Exit != nil || m.process != nil && !m.process.stopping && !m.Status().Loading
		})
	})
	d.Note("it is calm")
	return func() {
		d.Trouble.calm--
		d.Note("the calm is over")
	}
}
