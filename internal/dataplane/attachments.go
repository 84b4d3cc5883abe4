package dataplane

import (
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
)

// EgressKept is how long reviews must find an egress program idle before it goes: a change of channel must not cost a new one.
const EgressKept = 25 * time.Second

func (k *Linux) reviewEgress(devices map[int]bpf.Device) {
	for index := range devices {
		_ = k.Programs.ReviewEgress(index, EgressKept) // the device has gone, or has its turn again at the next
	}
}

func (k *Linux) readAttachments(devices map[int]bpf.Device) map[int]plan.Attachment {
	attachments := map[int]plan.Attachment{}
	for index, device := range devices {
		if found, err := k.Programs.Attached(index, device); found {
			attachments[index] = k.company(index, device)
		} else if err == nil {
			attachments[index] = plan.Pending
		}
	}
	return attachments
}

func (k *Linux) company(index int, device bpf.Device, stale ...uint32) plan.Attachment {
	if shared, _ := k.Programs.Shared(index, device, stale...); shared {
		return plan.Shared
	}
	return plan.Attached
}
