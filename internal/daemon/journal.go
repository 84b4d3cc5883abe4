package daemon

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/snoopd/snoopd/bpf"
)

// journalSlack is how many spent lines are too few to rewrite the file for.
const journalSlack = 1024

// journal lists snoopd's entries where the kernel cannot mark them, so that a
// later snoopd can tell them from the operator's. After a header it has a line
// "+ PORT VLAN GROUP" before each addition, and "- ..." after each deletion.
// The nil journal, of newer kernels, lists nothing.
type journal struct {
	path, header string
	file         *os.File
	lines        int

	own map[bpf.Key]struct{}
	// The changes in the batch that is being committed.
	claimed, released map[bpf.Key]struct{}
}

func openJournal(path string, bridge int) (*journal, error) {
	j := &journal{path: path, header: fmt.Sprintf("snoopd entries %d %d", stateVersion, bridge), own: map[bpf.Key]struct{}{}}
	file, err := os.Open(path)
	if err == nil {
		j.read(file)
		err = file.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return j, j.rewrite()
}

// read skips what it does not understand, such as a line that a crash cut short.
func (j *journal) read(r io.Reader) {
	lines := bufio.NewReader(r)
	if header, _ := lines.ReadString('\n'); header != j.header+"\n" {
		return
	}
	for {
		line, err := lines.ReadString('\n')
		if err != nil {
			return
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
			j.own[key] = struct{}{}
		case fields[0] == "-":
			delete(j.own, key)
		}
	}
}

func appendLines(text []byte, sign byte, keys map[bpf.Key]struct{}) []byte {
	for key := range keys {
		text = fmt.Appendf(text, "%c %d %d %s\n", sign, key.Port, key.VLAN, key.Group)
	}
	return text
}

func (j *journal) rewrite() (err error) {
	if err := errors.Join(j.close(), replaceFile(j.path, appendLines([]byte(j.header+"\n"), '+', j.own))); err != nil {
		return err
	}
	j.lines = len(j.own)
	j.file, err = os.OpenFile(j.path, os.O_WRONLY|os.O_APPEND, 0)
	return err
}

func (j *journal) write(sign byte, keys map[bpf.Key]struct{}) error {
	if len(keys) == 0 {
		return nil
	}
	if j.lines += len(keys); j.file == nil || j.lines > 2*len(j.own)+journalSlack {
		return j.rewrite()
	}
	if _, err := j.file.Write(appendLines(nil, sign, keys)); err != nil {
		// Lines are missing now, and the last may be cut short: the next write starts afresh.
		return errors.Join(err, j.close())
	}
	return nil
}

func (j *journal) has(key bpf.Key) bool {
	if j == nil {
		return false
	}
	_, found := j.own[key]
	return found
}

func add(set *map[bpf.Key]struct{}, key bpf.Key) {
	if *set == nil {
		*set = map[bpf.Key]struct{}{}
	}
	(*set)[key] = struct{}{}
}

// claim lists an entry that the batch adds.
func (j *journal) claim(key bpf.Key) {
	if j == nil {
		return
	}
	delete(j.released, key)
	if !j.has(key) {
		add(&j.own, key)
		add(&j.claimed, key)
	}
}

// release will strike out an entry that the batch deletes.
func (j *journal) release(key bpf.Key) {
	if j.has(key) {
		add(&j.released, key)
	}
}

// retract undoes a claim whose place was taken, and reports whether there was one.
func (j *journal) retract(key bpf.Key) bool {
	_, found := j.claimed[key]
	if found {
		j.release(key)
	}
	return found
}

// keep undoes a release that the kernel refused, and reports whether there was one.
func (j *journal) keep(key bpf.Key) bool {
	if j == nil {
		return false
	}
	_, found := j.released[key]
	delete(j.released, key)
	return found
}

// forgetAllBut strikes out the entries that are neither in the kernel nor wanted.
func (j *journal) forgetAllBut(inKernel []bpf.Key, wanted func(bpf.Key) bool) {
	if j == nil {
		return
	}
	var present map[bpf.Key]struct{}
	for _, key := range inKernel {
		add(&present, key)
	}
	for key := range j.own {
		if _, found := present[key]; !found && !wanted(key) {
			j.release(key)
		}
	}
}

// writeClaims comes before the batch is committed.
func (j *journal) writeClaims() error {
	if j == nil {
		return nil
	}
	return j.write('+', j.claimed)
}

// settle comes after.
func (j *journal) settle() error {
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

func (j *journal) close() error {
	if j == nil || j.file == nil {
		return nil
	}
	file := j.file
	j.file = nil
	return file.Close()
}
