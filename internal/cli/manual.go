package cli

import (
	"context"
	"fmt"
	"strings"
)

func manualCommand() *command {
	return &command{
		name:     "manual",
		summary:  "Print the manual page, in roff.",
		examples: []string{"snoopd manual | man -l -"},
		run:      func(_ context.Context, e *env) error { return e.printf("%s", manualPage(rootCommand(e))) },
	}
}

// manualPage has no date, so that a package's build can be reproduced.
func manualPage(root *command) string {
	var page roff
	number, _ := versionAndCommit()
	fmt.Fprintf(&page, ".TH SNOOPD 8 \"\" \"snoopd %s\" \"System Manager's Manual\"\n.nr HY 0\n.nh\n.ad l\n", escapeRoff(number))
	name, _, _ := strings.Cut(root.summary, ":")
	fmt.Fprintf(&page, ".SH NAME\nsnoopd \\- %s\n", escapeRoff(name))
	fmt.Fprintf(&page, ".SH SYNOPSIS\n.B snoopd\n%s\n.SH DESCRIPTION\n", escapeRoff(root.synopsis()))
	page.paragraphs(root.paragraphs())
	page.examples(root.examples)
	page.WriteString(".SH OPTIONS\n")
	page.paragraphs([]string{"Flags may stand anywhere on the line. Every command takes these."})
	page.list(flagDefinitions(root.flags))

	page.WriteString(".SH COMMANDS\n")
	for _, c := range root.all()[1:] {
		fmt.Fprintf(&page, ".SS \"%s\"\n", escapeRoff(c.path()+" "+c.synopsis()))
		page.paragraphs(c.paragraphs())
		page.list(c.argumentDefinitions())
		page.list(flagDefinitions(c.flags))
		page.examples(c.examples)
	}

	page.WriteString(".SH EXIT STATUS\n")
	page.list([]definition{
		{"0", "Success."},
		{fmt.Sprint(exitFailure), "The command failed; standard error says why."},
		{fmt.Sprint(exitUsage), "The command line is wrong."},
		{fmt.Sprint(exitUnhealthy), "doctor found a problem."},
	})
	page.WriteString(".SH ENVIRONMENT\n")
	page.list([]definition{
		{runDirVariable, "The default of --run-dir."},
		{"NOTIFY_SOCKET, WATCHDOG_USEC, WATCHDOG_PID", "Set by systemd. With them, run reports its state and feeds the watchdog."},
	})
	page.WriteString(".SH FILES\n")
	page.list([]definition{
		{defaultConfigFile, "The configuration, unless run is given bridges or another file. The packaged one lists every key with its default."},
		{defaultRunDir, "The control socket, and the settings to restore to each bridge. Where only /var/run is in memory, as on OpenWrt, it is " + openWrtRunDir + "."},
	})
	page.WriteString(".SH SEE ALSO\n.BR bridge (8),\n.BR ip\\-link (8)\n")
	return page.String()
}

type roff struct{ strings.Builder }

// paragraphs must follow a heading, which begins the first.
func (r *roff) paragraphs(paragraphs []string) {
	for i, p := range paragraphs {
		if i > 0 {
			r.WriteString(".PP\n")
		}
		r.WriteString(escapeRoff(wrap(p, 0)) + "\n")
	}
}

func (r *roff) list(list []definition) {
	for _, d := range list {
		fmt.Fprintf(r, ".TP\n\\fB%s\\fR\n%s\n", escapeRoff(d.term), escapeRoff(wrap(d.meaning, 0)))
	}
}

func (r *roff) examples(lines []string) {
	fmt.Fprintf(r, ".PP\n.RS 4\n.EX\n%s\n.EE\n.RE\n", escapeRoff(strings.Join(lines, "\n")))
}

// escapeRoff keeps every character as it would be typed, and a line from being taken for a request.
func escapeRoff(text string) string {
	var out strings.Builder
	for i, r := range text {
		switch special := strings.IndexRune(`\-'"~^`, r); {
		case special >= 0:
			out.WriteString([...]string{`\e`, `\-`, `\(aq`, `\(dq`, `\(ti`, `\(ha`}[special])
		case r == '.' && (i == 0 || text[i-1] == '\n'):
			out.WriteString(`\&.`)
		case r > '~':
			fmt.Fprintf(&out, `\[u%04X]`, r)
		default:
			out.WriteRune(r)
		}
	}
	return out.String()
}
