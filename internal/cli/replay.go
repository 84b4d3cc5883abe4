package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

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
		examples: []string{"snoopd replay lan.pcap", "tcpdump -U -i eth0 -c 50 -w - multicast | snoopd replay -"},
		arguments: []argument{{
			name: "FILE", set: text(&file), offer: files,
			help: "A pcap or pcapng file, gzipped or not; - for standard input.",
		}},
		flags: []flag{
			{name: "json", help: "Print one JSON object.", set: toggle(&options.JSON)},
			{name: "summary", help: "Leave out the timeline.", set: toggle(&options.Summary)},
			{name: "by-mac", help: "Take source MAC addresses for ports even if the file names its interfaces.", set: toggle(&options.ByMAC)},
		},
		run: func(_ context.Context, e *env) error { return replayFile(e, file, options) },
	}
}

func replayFile(e *env, file string, options replay.Options) error {
	in, name := e.stdin, "standard input"
	if file != "-" {
		opened, err := os.Open(file)
		if err != nil {
			return err
		}
		defer opened.Close()
		in, name = opened, file
	}
	warnings, err := replay.Run(in, e.stdout, options)
	for _, warning := range warnings {
		printError(e.stderr, fmt.Errorf("warning: %s: %s", name, warning))
	}
	if _, namesFile := errors.AsType[*fs.PathError](err); err != nil && !namesFile {
		return fmt.Errorf("%s: %w", name, err)
	}
	return err
}
