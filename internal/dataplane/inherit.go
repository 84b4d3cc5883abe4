package dataplane

import (
	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/ports"
)

// Inherit leaves its errors to the attempt to attach that follows them.
func (b *linuxBridge) Inherit(index int, programs []uint32, done func(plan.Attachment, bool)) {
	p, k := b.port(index), b.kernel
	k.devices.run(k.loop, index, func() {
		var socket *ports.Socket
		attachment, unbroken := plan.Pending, false
		if found, _ := k.Programs.Runs(index, p.device(), programs); found {
			socket, _ = p.openTap()
		}
		if socket != nil {
			attachment = k.company(index, p.device(), programs...)
			answers, _ := k.Programs.Runs(b.index, bpf.BridgeDevice, programs)
			unbroken = answers && index != b.index && bpf.Recall(index, func(frame []byte, mark uint32) error {
				return socket.SendOn(b.index, frame, mark)
			})
			if index != b.index {
				_ = k.Programs.TakeOver(index) // attaching tries again
			}
		}
		finish := func() {
			if p.inherited = socket != nil; p.inherited && (p.use(socket, 0) != nil || socket.SetBacklog(p.backlog) != nil) {
				attachment, unbroken = plan.Pending, false
			}
			done(attachment, unbroken)
		}
		if !k.loop.Post(finish) && socket != nil {
			_ = socket.Close()
		}
	})
}
