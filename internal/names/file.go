package names

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf16"
)

const (
	largestFile = 8 << 20
	mostMatches = 256 // of one pattern
	longestName = 64
)

// entry is what a file says of one station. Any part may be missing.
type entry struct {
	ip   netip.Addr
	mac  macAddress
	name string
}

// file is one reading of a file, and never changes afterwards.
type file struct {
	path  string
	named bool
	info  os.FileInfo // nil if it could not be read
	err   error
	byIP  map[netip.Addr]entry
	byMAC map[macAddress]entry
}

func (f *file) unchanged() bool {
	info, err := os.Stat(f.path)
	return err == nil && f.info != nil && os.SameFile(info, f.info) &&
		info.Size() == f.info.Size() && info.ModTime().Equal(f.info.ModTime())
}

func (f *file) read() error {
	// Merely opening a device or a FIFO can have an effect.
	info, err := os.Stat(f.path)
	switch {
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a regular file", f.path)
	case info.Size() > largestFile:
		return fmt.Errorf("%s is larger than %d MiB", f.path, largestFile>>20)
	}
	in, err := os.OpenFile(f.path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer in.Close()
	data, err := io.ReadAll(io.LimitReader(in, info.Size()))
	if err != nil {
		return err
	}
	f.info, f.byIP, f.byMAC = info, map[netip.Addr]entry{}, map[macAddress]entry{}
	f.parse(decode(data))
	if len(f.byIP)+len(f.byMAC) == 0 && len(data) > 0 {
		return fmt.Errorf("%s holds no hosts or leases", f.path)
	}
	return nil
}

// add lets a later lease replace an earlier one, as their servers do.
func (f *file) add(e entry) {
	e.name = clean(e.name)
	// Lists of blocked sites give thousands of names to these.
	if e.ip = e.ip.WithZone("").Unmap(); e.ip.IsUnspecified() || e.ip.IsLoopback() {
		return
	}
	if e.ip.IsValid() {
		f.byIP[e.ip] = e
	}
	if !e.mac.isZero() && (e.name != "" || f.byMAC[e.mac].name == "") {
		f.byMAC[e.mac] = e
	}
}

// addFirst lets the first line win, as the resolver does.
func (f *file) addFirst(e entry) {
	if f.byIP[e.ip].name == "" && f.byMAC[e.mac].name == "" {
		f.add(e)
	}
}

// decode undoes what an editor on another system may have done.
func decode(data []byte) string {
	var order binary.ByteOrder
	switch string(data[:min(len(data), 2)]) {
	case "\xff\xfe":
		order = binary.LittleEndian
	case "\xfe\xff":
		order = binary.BigEndian
	default:
		return strings.TrimPrefix(string(data), "\ufeff")
	}
	units := make([]uint16, len(data)/2-1)
	for i := range units {
		units[i] = order.Uint16(data[2+2*i:])
	}
	return string(utf16.Decode(units))
}

// clean makes a name safe to show. A station chooses its own.
func clean(name string) string {
	var out []rune
	for _, r := range strings.TrimSpace(name) {
		if len(out) == longestName {
			out[longestName-1] = '…'
			break
		}
		if !unicode.IsPrint(r) {
			r = unicode.ReplacementChar
		}
		out = append(out, r)
	}
	return string(out)
}
