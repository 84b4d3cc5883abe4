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
		if found, _ := k.Programs.Runs(index, programs); found {
			socket, _ = p.open()
		}
		if socket != nil {
			attachment = k.company(index, p.device(), programs...)
			unbroken = p.device() == bpf.PortDevice && bpf.Recall(func(frame []byte, mark uint32) error {
				return socket.Send(frame, ports.Tag{}, mark)
			})
		}
		finish := func() {
			if p.listen(socket, nil) != nil {
				attachment, unbroken = plan.Pending, false
			}
			done(attachment, unbroken)
		}
		if !k.loop.Post(finish) && socket != nil {
			_ = socket.Close()
		}
	})
}
