package doctor

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/view"
)

func notChecked(what, fix string) Finding {
	return Finding{
		Check: "not_checked", Severity: Note, Summary: "Not checked: " + what + ".",
		Meaning: "A problem there would go unnoticed.", Fix: fix,
	}
}

const asRoot = "Run this as root, usually with sudo."

// missingCapabilities names what this process lacks of what the daemon needs.
func missingCapabilities() ([]string, error) {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return nil, err
	}
	has := func(capability uint) bool { return sets[capability/32].Effective&(1<<(capability%32)) != 0 }
	var missing []string
	if !has(unix.CAP_NET_ADMIN) {
		missing = append(missing, "CAP_NET_ADMIN")
	}
	if !has(unix.CAP_NET_RAW) {
		missing = append(missing, "CAP_NET_RAW")
	}
	if !has(unix.CAP_BPF) && !has(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_BPF")
	}
	return missing, nil
}

// checkCanRun tells whether a daemon could start with this process's rights.
func checkCanRun() []Finding {
	missing, err := missingCapabilities()
	switch {
	case err != nil:
		return []Finding{notChecked(fmt.Sprintf("capabilities (%v)", err), "Allow the capget system call.")}
	case len(missing) == 3 && os.Geteuid() != 0:
		return []Finding{notChecked("whether snoopd can run here, which takes "+list(missing), asRoot)}
	case len(missing) > 0:
		return []Finding{{
			Check: "missing_capability", Severity: Problem, Summary: "This process lacks " + list(missing) + ".",
			Meaning:  "With the same rights, snoopd cannot start.",
			Fix:      "Grant all three, to a container (before Docker 23, SYS_ADMIN for BPF) or in a systemd unit:",
			Commands: []string{"--cap-add NET_ADMIN --cap-add NET_RAW --cap-add BPF", "AmbientCapabilities=CAP_NET_ADMIN CAP_NET_RAW CAP_BPF"},
		}}
	}
	// The programs are attached to nothing, and go with their descriptors.
	programs, err := bpf.Load()
	if err == nil {
		_ = programs.Close()
		return nil
	}
	f := missingFeature(err)
	if errors.Is(err, unix.EPERM) {
		f.Fix = "Allow the bpf system call in the seccomp profile, and run outside any user namespace."
		f.Commands = nil
	}
	return []Finding{f}
}

func missingFeature(err error) Finding {
	return Finding{
		Check: "missing_kernel_feature", Severity: Problem, Summary: fmt.Sprintf("Cannot %v.", err),
		Meaning:  "snoopd cannot start here.",
		Fix:      "Use Linux 6.1 or later, built with these options:",
		Commands: []string{"CONFIG_BRIDGE_IGMP_SNOOPING CONFIG_BPF_SYSCALL", "CONFIG_NET_CLS_BPF CONFIG_NET_SCH_INGRESS"},
	}
}

func checkRules() []Finding {
	tables, err := bridgeRuleTables()
	switch {
	case errors.Is(err, unix.EPERM):
		return []Finding{notChecked("nftables bridge rules", asRoot)}
	case err != nil:
		return []Finding{notChecked(fmt.Sprintf("nftables bridge rules (%v)", err), `Read them with "nft list ruleset bridge".`)}
	case len(tables) == 0:
		return nil
	}
	for i, table := range tables {
		tables[i] = view.Text(table)
	}
	return []Finding{{
		Check: "nftables_rules", Severity: Note, Summary: "nftables has bridge rules, in table " + list(tables) + ".",
		Meaning: "They can drop streams and general queries. The reports, leaves and specific queries that snoopd relays skip them.",
		Fix: "See that they pass multicast. To restrict groups or routers under snoopd, use a port's allow, deny and router " +
			"settings. To read the rules:",
		Commands: []string{"nft list ruleset bridge"},
	}}
}
