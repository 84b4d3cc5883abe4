package cli

import "context"

// replayOptions is replay.Options, which a small build cannot import.
type replayOptions struct {
	JSON, Summary, ByMAC bool
	Bridge               string
}

func replayCommand() *command {
	var file string
	var options replayOptions
	return &command{
		name:    "replay",
		summary: fullOnly("Diagnose a network from a packet capture."),
		help: "It runs the capture through snoopd's engine, and prints a timeline, the final tables and doctor's findings. " +
			"It needs no root and no bridge.\n\n" +
			"The interfaces that a pcapng file names are its ports. Otherwise each source MAC address stands for one.",
		examples: []string{"snoopd replay lan.pcap", "tcpdump -U -i eth0 -w - multicast | snoopd replay -"},
		arguments: []argument{{
			name: "FILE", set: text(&file), offer: files,
			help: "A pcap or pcapng file, gzipped or not, or the file of snoopd report; - for standard input, which Ctrl-C ends.",
		}},
		flags: []flag{
			{name: "json", help: "Print one JSON object.", set: toggle(&options.JSON)},
			{name: "summary", help: "Leave out the timeline.", set: toggle(&options.Summary)},
			{name: "by-mac", help: "Take source MAC addresses for ports even if the file names its interfaces.", set: toggle(&options.ByMAC)},
			{name: "bridge", value: "NAME", help: "Only this bridge of a report.", set: text(&options.Bridge)},
		},
		run: func(ctx context.Context, e *env) error { return replayFile(ctx, e, file, options) },
	}
}
