package cli

import (
	"context"
	"fmt"
	"net"
	"strings"
)

const (
	defaultWebPort = 9794
	tokenVariable  = "SNOOPD_WEB_TOKEN"
)

// webOptions are shared by web and demo.
type webOptions struct {
	address   *net.TCPAddr // nil for the default
	tokenFile string
	hosts     []string
}

func (o *webOptions) listenFlag() flag {
	return flag{name: "listen", value: "ADDRESS", help: "Where to serve the page, such as :9794; localhost:9794 by default.", set: listenAddress(&o.address)}
}

func webCommand() *command {
	var o webOptions
	return &command{
		name:    "web",
		summary: fullOnly("Serve a live, read-only page for a browser."),
		help: "It shows status, streams, rates, events and doctor's findings, and asks nothing of snoopd while no page is open.\n\n" +
			"On any address but loopback, the page needs a token. That comes from --token-file or $" + tokenVariable +
			", or else is made up and printed as part of the URL.",
		examples: []string{"sudo snoopd web", "sudo snoopd web --listen :9794"},
		flags: []flag{
			o.listenFlag(),
			{name: "token-file", value: "FILE", help: "A file with the token, of at least 16 characters.", set: text(&o.tokenFile), offer: files},
			{name: "allow-host", value: "NAMES", help: "Further host names by which the page is reached, with commas between.", set: hostNames(&o.hosts)},
		},
		run: func(ctx context.Context, e *env) error { return serveWeb(ctx, e, &o) },
	}
}

func hostNames(to *[]string) setter {
	return func(word string) error {
		for name := range strings.SplitSeq(word, ",") {
			if name == "" || strings.ContainsAny(name, "/* ") {
				return fmt.Errorf("%q is not a host name, such as switch.example.org", name)
			}
			*to = append(*to, name)
		}
		return nil
	}
}
