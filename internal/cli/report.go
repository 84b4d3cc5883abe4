package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/report"
	"github.com/snoopd/snoopd/internal/view"
)

const openWrtConfigFile = "/etc/config/snoopd"

type reportOptions struct {
	file, config string
	anonymize    bool
}

func reportCommand() *command {
	var o reportOptions
	return &command{
		name:    "report",
		summary: "Write one file for a bug report.",
		help: "It holds the versions, the configuration, the topology, the tables, doctor's findings and a capture of the last " +
			"control messages, which replay reads. Without a running snoopd, it holds what the kernel can tell.\n\n" +
			"Only its owner can read the file. Nothing is sent anywhere, and no file is overwritten.",
		examples: []string{"snoopd report", "snoopd report --anonymize /tmp/report.tar.gz"},
		arguments: []argument{{
			name: "FILE", optional: true, set: text(&o.file), offer: files,
			help: "A new file, or - for standard output; snoopd-report-DATE-TIME.tar.gz by default.",
		}},
		flags: []flag{
			{name: "anonymize", help: "Replace addresses and names, alike in every part.", set: toggle(&o.anonymize)},
			{name: "anonymise", hidden: true, set: toggle(&o.anonymize)},
			{name: "config", short: "c", value: "FILE", help: "The configuration to include if snoopd is not running.", set: text(&o.config), offer: files},
		},
		run: o.run,
	}
}

func (o *reportOptions) run(ctx context.Context, e *env) error {
	if o.file == "-" && screenOf(e) != nil {
		return errors.New("a report is not for a terminal; name a file, or redirect the output")
	}
	options := report.Options{Client: e.client(), Version: versionLine(), ConfigFiles: []string{defaultConfigFile, openWrtConfigFile}}
	if o.config != "" {
		options.ConfigFiles = []string{o.config}
	}
	r := report.Gather(ctx, options)
	if o.anonymize {
		r.Anonymize()
	}
	if o.file == "-" {
		contents, err := r.Write(e.stdout, e.names())
		if err == nil {
			fmt.Fprintf(e.stderr, "Wrote the report. %s", contents)
		}
		return err
	}
	name := cmp.Or(o.file, time.Now().Format("snoopd-report-20060102-150405")+".tar.gz")
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already; remove it, or name another file", name)
	} else if err != nil {
		return fmt.Errorf("write the report: %w", err)
	}
	contents, err := r.Write(file, e.names())
	if err = cmp.Or(err, file.Close()); err != nil {
		_ = os.Remove(name)
		return fmt.Errorf("write the report: %w", err)
	}
	return e.printf("Wrote %s. %s", view.Text(name), contents)
}

// report is the daemon's side.
func (s *service) report(ctx context.Context, _ control.None, send func(report.Daemon) error) error {
	frames, bridges, err := s.daemon.Recent(ctx)
	if err != nil {
		return err
	}
	return send(report.Answer(versionLine(), s.file, frames, bridges))
}
