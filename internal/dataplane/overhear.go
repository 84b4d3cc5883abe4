package dataplane

import "github.com/snoopd/snoopd/pkg/ports"

// Overhear keeps its sockets apart from those of the ports, so that nothing can be sent on them.
func (b *linuxBridge) Overhear(index int, on bool) (err error) {
	if p := b.overheard[index]; p != nil {
		p.closeSockets()
		delete(b.overheard, index)
	}
	if !on {
		return nil
	}
	var socket *ports.Socket
	if index == b.index {
		socket, err = ports.ListenMarked(index, 0) // unlike Listen, it has what the box sends
	} else {
		socket, err = ports.Listen(index)
	}
	p := &Port{Bridge: b.index, Index: index, kernel: b.kernel}
	if err == nil {
		err = p.use(socket, 0)
	}
	if err != nil {
		return err
	}
	if b.overheard == nil {
		b.overheard = map[int]*Port{}
	}
	b.overheard[index] = p
	return nil
}
