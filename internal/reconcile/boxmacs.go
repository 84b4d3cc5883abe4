package reconcile

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
)

// tickPatience is long enough for a timer of the kernel's that is due at once.
const tickPatience = 100 * time.Millisecond

// boxMACs keeps snoopd's entries for a MAC address from costing the operator the one for the box.
// The kernel drops that with any port's, and again a tick after the address has had no entry.
type boxMACs struct {
	operatorsInBox, owedToBox set[bpf.MACKey]
	owedTimer                 timer
}

func (r *Bridge) noteBoxMAC(key bpf.MACKey, exists bool) {
	if exists && key.Port == r.index && !r.ownMACs[key] {
		r.operatorsInBox.add(key)
	} else {
		delete(r.operatorsInBox, key)
	}
}

// oweBox follows the end of one of snoopd's entries.
func (r *Bridge) oweBox(key bpf.MACKey) {
	if key.Port = r.index; r.operatorsInBox[key] || r.owedToBox[key] {
		r.owedToBox.add(key)
		r.owedTimer.stop()
		r.within(tickPatience, &r.owedTimer, r.repayBox)
	}
}

func (r *Bridge) repayBox() {
	owed := r.owedToBox
	if r.owedToBox = nil; r.gone {
		return
	}
	if r.uncommitted {
		r.commit()
	}
	for key := range owed {
		r.kernel.Add(r.macEntry(key))
	}
	failures, err := r.kernel.Commit()
	for i := range failures {
		if refusal := failures[i].Err; !errors.Is(refusal, unix.EEXIST) && !isGone(refusal) && r.reported.Up {
			err = refusal
		}
	}
	r.check("cannot put back the box's entry for a MAC address", err, func() {
		for key := range owed {
			r.owedToBox.add(key)
		}
		r.repayBox()
	})
}
