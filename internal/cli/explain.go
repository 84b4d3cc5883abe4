package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

func explainCommand() *command {
	var (
		q      view.Question
		asJSON bool
	)
	return &command{
		name:    "explain",
		summary: "Say which ports get a group, and why.",
		help: "The answer is for a stream that enters the bridge by another port. Without --source, " +
			"a port gets the group if it gets any source of it. The bridge's own name stands for this box.",
		examples:  []string{"snoopd explain 239.1.2.3", "snoopd explain 232.1.1.1 --source 192.0.2.9 --vlan 10"},
		arguments: []argument{{name: "GROUP", help: "An IPv4 or IPv6 multicast address, or a MAC address for frames that are not IP.", set: groupOrMAC(&q)}},
		flags: []flag{
			{name: "source", value: "ADDRESS", help: "The sender of the stream.", set: sourceAddress(&q.Source)},
			{name: "vlan", value: "ID", help: "Only this VLAN.", set: vlanID(&q.VLAN)},
			bridgeFlag(&q.Bridge),
			{name: "json", help: "Print an array of JSON objects.", set: toggle(&asJSON)},
		},
		validate: func() error {
			if q.Source.IsValid() && q.MAC != "" {
				return errors.New("--source is for a group, not for a MAC address")
			}
			if q.Source.IsValid() && q.Source.Is4() != q.Group.Is4() {
				return errors.New("the group and its source must both be IPv4 or both be IPv6")
			}
			return nil
		},
		run: func(ctx context.Context, e *env) error {
			answers, err := control.Explain.Collect(ctx, e.client(), q)
			if err != nil {
				return err
			}
			view.NameAnswers(q, answers, e.names())
			view.SortAnswers(answers)
			if asJSON {
				return view.WriteJSON(e.stdout, answers)
			}
			return cmp.Or(view.WriteAnswers(e.stdout, q, answers), printObserved(ctx, e, q.Bridge))
		},
	}
}

func groupOrMAC(q *view.Question) setter {
	return func(word string) error {
		mac, err := config.MulticastMAC(word)
		switch {
		case mac == wire.MAC{}:
			return groupAddress(&q.Group)(word)
		case err != nil:
			return fmt.Errorf("%q %w", word, err)
		}
		q.MAC = mac.String()
		return nil
	}
}

func groupAddress(to *netip.Addr) setter {
	return func(word string) error {
		a, err := netip.ParseAddr(word)
		if *to = a.Unmap().WithZone(""); err != nil || !to.IsMulticast() {
			return fmt.Errorf("%q is not a multicast address, such as 239.1.2.3 or ff05::2", word)
		}
		return nil
	}
}

func sourceAddress(to *netip.Addr) setter {
	return func(word string) error {
		a, err := netip.ParseAddr(word)
		if *to = a.Unmap().WithZone(""); err != nil || to.IsMulticast() {
			return fmt.Errorf("%q is not the address of a sender, such as 192.0.2.9", word)
		}
		return nil
	}
}
