package undo

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"strconv"
	"strings"

	"github.com/snoopd/snoopd/bpf"
)

// journalSlack is how many spent lines are too few to rewrite the file for.
const journalSlack = 1024

// Journal lists snoopd's entries where the kernel cannot label them, so that a
// later snoopd can tell them from the operator's. After a header it has a line
// "+ PORT VLAN GROUP" before each addition, and "- ..." after each deletion.
// The nil Journal, of newer kernels, lists nothing.
type Journal struct {
	files        Files
	name, header string
	lines        int
	// damaged tells that a write failed: lines are missing, and the last may be cut short.
	damaged bool

	// own is true for what Confirm has been told of.
	own keySet
	// The changes in the batch that is being committed.
	claimed, released keySet
}

type keySet map[packedKey]bool

// packedKey is a bpf.Key in little more than half the room, and without a pointer.
type packedKey struct {
	group [16]byte
	port  int32
	vlan  uint16
}

func pack(key bpf.Key) packedKey { return packedKey{key.Group.As16(), int32(key.Port), key.VLAN} }

func (k packedKey) unpack() bpf.Key {
	return bpf.Key{Port: int(k.port), VLAN: k.vlan, Group: netip.AddrFrom16(k.group).Unmap()}
}

func (s *keySet) add(key packedKey) {
	if *s == nil {
		*s = keySet{}
	}
	(*s)[key] = false
}

// JournalFile names a bridge's journal.
func JournalFile(bridge string) string { return bridge + ".entries" }

// OpenJournal takes over a predecessor's journal, if it is of the bridge with this index.
func OpenJournal(files Files, bridge string, index int) (*Journal, error) {
	j := &Journal{files: files, name: JournalFile(bridge), header: fmt.Sprintf("snoopd entries %d %d\n", Version, index)}
	if err := j.read(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return j, j.rewrite()
}

// read skips what it does not understand, such as a line that a crash cut short.
func (j *Journal) read() error {
	var text Text
	defer text.Close()
	if ours, err := text.add(j.files, j.name, j.header); !ours {
		return err
	}
	for lines := bufio.NewReader(text.Rewind()); ; {
		line, err := lines.ReadString('\n')
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		fields := strings.Fields(line)
		if len(fields) != 4 {
			continue
		}
		port, portErr := strconv.Atoi(fields[1])
		vlan, vlanErr := strconv.ParseUint(fields[2], 10, 12)
		group, groupErr := netip.ParseAddr(fields[3])
		switch key := (bpf.Key{Port: port, VLAN: uint16(vlan), Group: group}); {
		case portErr != nil, vlanErr != nil, groupErr != nil:
		case fields[0] == "+":
			j.own.add(pack(key))
		case fields[0] == "-":
			delete(j.own, pack(key))
		}
	}
}

func (k packedKey) appendLine(text []byte, sign byte) []byte {
	return fmt.Appendf(text, "%c %d %d %s\n", sign, k.port, k.vlan, k.unpack().Group)
}

func (j *Journal) rewrite() error {
	_, err := replaceWithLines(j.files, j.name, j.header, func(yield func([]byte) bool) {
		var line []byte
		for key := range j.own {
			if line = key.appendLine(line[:0], '+'); !yield(line) {
				return
			}
		}
	})
	j.lines, j.damaged = len(j.own), err != nil
	return err
}

func (j *Journal) write(sign byte, keys keySet) error {
	if j.lines += len(keys); j.damaged || len(keys) > 0 && j.lines > 2*len(j.own)+journalSlack {
		return j.rewrite()
	}
	if len(keys) == 0 {
		return nil
	}
	var text []byte
	for key := range keys {
		text = key.appendLine(text, sign)
	}
	err := j.files.Append(j.name, text)
	j.damaged = err != nil
	return err
}

// Has reports whether an entry is listed.
func (j *Journal) Has(key bpf.Key) bool {
	if j == nil {
		return false
	}
	_, found := j.own[pack(key)]
	return found
}

// Claim lists an entry that the batch adds.
func (j *Journal) Claim(key bpf.Key) {
	if j == nil {
		return
	}
	delete(j.released, pack(key))
	if !j.Has(key) {
		j.own.add(pack(key))
		j.claimed.add(pack(key))
	}
}

// Release will strike out an entry that the batch deletes.
func (j *Journal) Release(key bpf.Key) {
	if j.Has(key) {
		j.released.add(pack(key))
	}
}

// Retract undoes a claim whose place was taken, and reports whether there was one.
func (j *Journal) Retract(key bpf.Key) bool {
	if j == nil {
		return false
	}
	_, found := j.claimed[pack(key)]
	if found {
		j.Release(key)
	}
	return found
}

// Keep undoes a release that the kernel refused, and reports whether there was one.
func (j *Journal) Keep(key bpf.Key) bool {
	if j == nil {
		return false
	}
	_, found := j.released[pack(key)]
	delete(j.released, pack(key))
	return found
}

// KeepAll undoes the releases of a batch that may not have reached the kernel.
func (j *Journal) KeepAll() {
	if j != nil {
		j.released = nil
	}
}

// Confirm notes that a dump has a listed entry.
func (j *Journal) Confirm(key bpf.Key) {
	if j.Has(key) {
		j.own[pack(key)] = true
	}
}

// ForgetUnconfirmed ends a dump. It strikes out the entries that are neither in the kernel nor wanted.
func (j *Journal) ForgetUnconfirmed(wanted func(bpf.Key) bool) {
	if j == nil {
		return
	}
	for key, confirmed := range j.own {
		if confirmed {
			j.own[key] = false
		} else if !wanted(key.unpack()) {
			j.released.add(key)
		}
	}
}

// WriteClaims comes before the batch is committed.
func (j *Journal) WriteClaims() error {
	if j == nil {
		return nil
	}
	return j.write('+', j.claimed)
}

// Settle comes after.
func (j *Journal) Settle() error {
	if j == nil {
		return nil
	}
	released := j.released
	j.claimed, j.released = nil, nil
	for key := range released {
		delete(j.own, key)
	}
	return j.write('-', released)
}
