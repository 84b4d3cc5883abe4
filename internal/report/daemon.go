package report

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strconv"
	"syscall"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/recent"
	"github.com/snoopd/snoopd/pkg/ports"
)

// Command is answered with one row.
var Command = control.Command[control.None, Daemon]{Name: "report"}

// Daemon is the part of a report that no other command gives.
type Daemon struct {
	Version string `json:"version"`
	// File is empty if the command line named the bridges.
	File          string  `json:"file"`
	FileError     string  `json:"file_error"`
	Configuration []byte  `json:"configuration"`
	Frames        []Frame `json:"frames"`
}

// Frame is a control frame that snoopd read or sent.
type Frame struct {
	Time   time.Time `json:"time"`
	Bridge string    `json:"bridge"`
	Port   string    `json:"port"`
	Sent   bool      `json:"sent"`
	// Tag has the VLAN in which the bridge carries the frame, even on an untagged port.
	Tag  ports.Tag `json:"tag"`
	Data []byte    `json:"data"`
}

// Answer makes the daemon's row. The daemon reads the file, which a client may not see.
func Answer(version, file string, frames recent.Snapshot, bridges map[int]*ports.Bridge) Daemon {
	d := Daemon{Version: version, File: file}
	if file != "" {
		var err error
		if d.Configuration, err = readFile(file); err != nil {
			d.FileError = err.Error()
		}
	}
	for _, f := range frames.Frames() {
		b := cmp.Or(bridges[f.Bridge], &ports.Bridge{})
		if p := b.Port(f.Port); p != nil || f.Port == b.Index {
			if vlan, ok := b.Classify(p, f.Tag); ok && vlan != 0 {
				f.Tag.Protocol, f.Tag.VLAN = b.VLANProtocol, vlan
			}
		}
		d.Frames = append(d.Frames, Frame{f.Time, nameOrIndex(b, f.Bridge), nameOrIndex(b, f.Port), f.Sent, f.Tag, f.Data})
	}
	return d
}

// nameOrIndex gives a number to a device that has gone, as the tables do.
func nameOrIndex(b *ports.Bridge, index int) string {
	return cmp.Or(b.PortName(index), "#"+strconv.Itoa(index))
}

// readFile does not wait for a pipe.
func readFile(path string) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() > config.MaxSize {
		return nil, fmt.Errorf("%s is not a regular file of at most %d MiB", path, config.MaxSize>>20)
	}
	return io.ReadAll(io.LimitReader(f, config.MaxSize))
}
