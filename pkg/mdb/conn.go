package mdb

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// ErrTooManyRouters means that the kernel cannot finish a dump, because the
// router ports of one bridge or VLAN (some 800) do not fit into one message.
// Dumps work again once there are fewer.
var ErrTooManyRouters = errors.New("too many router ports for the kernel to list")

const (
	// datagramSize is the most that the kernel puts into one part of a dump.
	datagramSize = 32 << 10
	// refusalCost bounds what one queued error takes of the receive buffer.
	refusalCost = 2 << 10
	// A dump is stuck after this many parts in a row that hold only headers.
	stuckParts    = 16
	stuckPartSize = 64
)

// A Conn is a connection to the kernel, bound to the network namespace of the
// thread that opened it. It is safe for concurrent use, but serves one call at
// a time: give long dumps a Conn of their own.
type Conn struct {
	macs bool

	// The kernel answers while it is being written to or read from, so the
	// socket never has to wait and stays out of the runtime's poller.
	mu sync.Mutex
	fd int

	seq      uint32
	out      encoder
	in       []byte
	maxChunk int          // how many refusals the receive buffer holds
	refusal  *kernelError // the latest, shared by a run of equal ones
	stuck    bool         // an abandoned dump may still be running
}

// Open connects to the kernel.
func Open() (*Conn, error) {
	fd, err := openSocket()
	if err != nil {
		return nil, err
	}
	room, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
	err = errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_EXT_ACK, 1),
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1))
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("set up netlink socket: %w", err)
	}
	return &Conn{fd: fd, in: make([]byte, datagramSize), maxChunk: max(room/refusalCost, 1)}, nil
}

func openSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return -1, fmt.Errorf("open netlink socket: %w", err)
	}
	return fd, nil
}

// Close releases the connection. Later calls fail with [os.ErrClosed].
func (c *Conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fd < 0 {
		return os.ErrClosed
	}
	fd := c.fd
	c.fd = -1
	return os.NewSyscallError("close", unix.Close(fd))
}

// A kernelError is an errno with the text of the extended acknowledgement.
type kernelError struct {
	errno unix.Errno
	text  string
	// blamesAttr is set if the kernel pointed at one attribute of the request.
	blamesAttr bool
}

func (e *kernelError) Unwrap() error { return e.errno }

func (e *kernelError) Error() string {
	switch {
	case e.text != "":
		return e.errno.Error() + " (" + e.text + ")"
	case e.errno == unix.EPERM:
		return e.errno.Error() + " (needs CAP_NET_ADMIN)"
	}
	return e.errno.Error()
}

func invalid(text string) error { return &kernelError{errno: unix.EINVAL, text: text} }

// verdict returns the error in an NLMSG_ERROR or NLMSG_DONE message, if any.
func (c *Conn) verdict(m nlattr.Message) error {
	var d decoder
	code, rest := d.cut(m.Body, 4)
	errno := unix.Errno(-int32(native.Uint32(code)))
	if errno == 0 {
		return d.err
	}
	var text []byte
	var blamesAttr bool
	if m.Flags&unix.NLM_F_ACK_TLVS != 0 {
		if m.Kind == unix.NLMSG_ERROR {
			_, rest = d.cut(rest, unix.NLMSG_HDRLEN)
		}
		text = bytes.TrimRight(d.find(rest, unix.NLMSGERR_ATTR_MSG), "\x00")
		blamesAttr = d.find(rest, unix.NLMSGERR_ATTR_OFFS) != nil
	}
	if r := c.refusal; r == nil || r.errno != errno || r.text != string(text) || r.blamesAttr != blamesAttr {
		c.refusal = &kernelError{errno, string(text), blamesAttr}
	}
	return c.refusal
}

// number gives the latest request the next sequence number.
func (c *Conn) number() {
	c.seq++
	c.out.setSequence(c.seq)
}

// send writes the encoded requests and empties the encoder.
func (c *Conn) send() error {
	defer c.out.reset()
	if c.fd < 0 {
		return os.ErrClosed
	}
	_, err := unix.Write(c.fd, c.out.buf)
	return os.NewSyscallError("write netlink", err)
}

// receive passes on messages until handle says that it has seen the last.
func (c *Conn) receive(handle func(nlattr.Message) (last bool)) error {
	for empty := 0; empty < stuckParts; {
		n, err := unix.Read(c.fd, c.in)
		if err != nil {
			return os.NewSyscallError("read netlink", err)
		}
		var m nlattr.Message
		for b := c.in[:n]; len(b) > 0; {
			var ok bool
			if m, b, ok = nlattr.CutMessage(b); !ok {
				return errMalformed
			}
			if handle(m) {
				return nil
			}
		}
		if n <= stuckPartSize && m.Flags&unix.NLM_F_MULTI != 0 {
			empty++
		} else {
			empty = 0
		}
	}
	c.stuck = true
	return ErrTooManyRouters
}

// call sends the encoded request and passes the body of each reply to reply,
// which may be nil.
func (c *Conn) call(reply func(body []byte)) error {
	c.out.askForAck()
	return c.exchange(reply)
}

// dump is call for a request with NLM_F_DUMP.
func (c *Conn) dump(reply func(body []byte)) error {
	// A dump cannot be cancelled, and a socket runs only one at a time.
	if c.stuck && c.fd >= 0 {
		c.stuck = false
		if err := c.receive(func(nlattr.Message) bool { return false }); !errors.Is(err, unix.EAGAIN) {
			c.out.reset()
			return err
		}
	}
	return c.exchange(reply)
}

func (c *Conn) exchange(reply func(body []byte)) error {
	c.number()
	if err := c.send(); err != nil {
		return err
	}
	var verdict error
	err := c.receive(func(m nlattr.Message) bool {
		switch {
		case m.Sequence != c.seq:
		case m.Kind == unix.NLMSG_ERROR || m.Kind == unix.NLMSG_DONE:
			verdict = c.verdict(m)
			return true
		case reply != nil:
			reply(m.Body)
		}
		return false
	})
	if err != nil {
		return err
	}
	return verdict
}
