package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"

	"github.com/snoopd/snoopd/internal/replay"
)

func replayCommand() *command {
	var file string
	var options replay.Options
	return &command{
		name:    "replay",
		summary: "Diagnose a network from a packet capture.",
		help: "It runs the capture through snoopd's engine, and prints a timeline, the final tables and doctor's findings. " +
			"It needs no root and no bridge.\n\n" +
			"The interfaces that a pcapng file names are its ports. Otherwise each source MAC address stands for one.",
		examples: []string{"snoopd replay lan.pcap", "tcpdump -U -i eth0 -w - multicast | snoopd replay -"},
		arguments: []argument{{
			name: "FILE", set: text(&file), offer: files,
			help: "A pcap or pcapng file, gzipped or not; - for standard input, which Ctrl-C ends.",
		}},
		flags: []flag{
			{name: "json", help: "Print one JSON object.", set: toggle(&options.JSON)},
			{name: "summary", help: "Leave out the timeline.", set: toggle(&options.Summary)},
			{name: "by-mac", help: "Take source MAC addresses for ports even if the file names its interfaces.", set: toggle(&options.ByMAC)},
		},
		run: func(ctx context.Context, e *env) error { return replayFile(ctx, e, file, options) },
	}
}

// untilInterrupted makes Ctrl-C end the input, so that a live capture still gets its tables.
func untilInterrupted(ctx context.Context, in io.Reader) io.ReadCloser {
	reader, writer := io.Pipe()
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	context.AfterFunc(ctx, func() {
		stop()
		_ = writer.Close()
	})
	go func() {
		_, err := io.Copy(writer, in)
		_ = writer.CloseWithError(err)
		stop()
	}()
	return reader
}

func replayFile(ctx context.Context, e *env, name string, options replay.Options) (err error) {
	var in io.ReadCloser
	if name == "-" {
		in, name = untilInterrupted(ctx, e.stdin), "standard input"
	} else if in, err = os.Open(name); err != nil {
		return err
	}
	defer in.Close()
	warnings, err := replay.Run(in, e.stdout, options)
	for _, warning := range warnings {
		printError(e.stderr, fmt.Errorf("warning: %s: %s", name, warning))
	}
	if _, namesFile := errors.AsType[*fs.PathError](err); err != nil && !namesFile {
		return fmt.Errorf("%s: %w", name, err)
	}
	return err
}
