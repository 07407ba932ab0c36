package clock

import (
	"testing"
	"testing/synctest"
	"time"
)

// read takes how far each voter that answers is from now, earliest first.
func read(voters int, offsets ...time.Duration) Reading {
	var clocks []time.Time
	for _, offset := range offsets {
		clocks = append(clocks, time.Now().Add(offset))
	}
	return Read(clocks, voters)
}

func TestTheTimeFollowsOnlyAMajority(t *testing.T) {
	const h = time.Hour
	for name, tt := range map[string]struct {
		offsets []time.Duration
		want    time.Duration
	}{
		"one is ahead":                    {[]time.Duration{0, 0, h}, 0},
		"one is behind":                   {[]time.Duration{-h, 0, 0}, 0},
		"one is ahead and one is down":    {[]time.Duration{0, h}, 0},
		"one is behind and one is down":   {[]time.Duration{-h, 0}, 0},
		"only one answers":                {[]time.Duration{h}, 0},
		"two are ahead, but do not agree": {[]time.Duration{0, h, 2 * h}, h},
		"two agree on a little earlier":   {[]time.Duration{-3 * time.Second, -3 * time.Second, 0}, -3 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			c := NewCluster(time.Now)
			if excess := c.Follow(read(3, tt.offsets...), time.Now()); excess != (Excess{}) {
				t.Errorf("%s: got %+v", name, excess)
			}
			if time.Sleep(time.Minute); time.Until(c.Now()) != tt.want {
				t.Errorf("%s: the time is %v from the real one, want %v", name, time.Until(c.Now()), tt.want)
			}
		})
	}
}

func TestTheStatesClockIsSetBackOnlyAfterALastingAgreement(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := NewCluster(time.Now)
		step := func(r Reading, want Excess) {
			t.Helper()
			if got := c.Follow(r, time.Now().Add(time.Hour)); got != want || c.Settled() {
				t.Errorf("got %+v, want %+v; settled is %v", got, want, c.Settled())
			}
			time.Sleep(setBackAfter / 2)
		}
		step(read(3, 0, 0), Excess{By: time.Hour, New: true})
		step(read(3, 0, time.Hour), Excess{}) // which begins the wait again
		step(read(3, 0, 0), Excess{By: time.Hour, New: true})
		step(read(3, 0, 0), Excess{By: time.Hour})
		step(read(3, 0, 0), Excess{By: time.Hour, SetBack: true})
	})
}

func TestAJumpOfTheOwnClockCallsForAReading(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var skew time.Duration
		c := NewCluster(func() time.Time { return time.Now().Add(skew) })
		c.Follow(read(1, 0), time.Now())
		if time.Sleep(readInterval / 2); c.ReadingDue() {
			t.Error("a reading is due early")
		}
		if skew = -time.Second; !c.ReadingDue() {
			t.Error("a jump goes unnoticed")
		}
	})
}
