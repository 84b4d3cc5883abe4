package daemon

import "time"

const (
	// lease is how long the programs go on hiding frames if the loop stops.
	lease = time.Second
	// A loop at work renews it after renewInterval, which leaves the most time for a slow piece of work.
	// An idle one wakes only at each beat, so what it does then has to go through package quiet.
	renewInterval, beat = lease / 4, lease / 2
)

// A leaseKeeper renews the lease, and does all else that is periodic in the same wake-up.
type leaseKeeper struct {
	clock  func() time.Time
	renew  func()
	onBeat func(now time.Time)

	renewedAt, beatAt time.Time
}

// keep does what is due. If it renews the lease, gap is the most that can have passed since the last renewal.
func (k *leaseKeeper) keep() (now time.Time, gap time.Duration) {
	now = k.clock()
	beats := now.Sub(k.beatAt) >= beat
	if !beats && now.Sub(k.renewedAt) < renewInterval {
		return now, 0
	}
	// The renewal may have to wait for a lock, and so may the beat, which therefore comes after it.
	k.renew()
	gap, k.renewedAt = k.clock().Sub(k.renewedAt), now
	if beats {
		k.beatAt = now
		k.onBeat(now)
	}
	return now, gap
}
