package cli

func demoCommand() *command {
	return &command{
		name:    "demo",
		summary: fullOnly("Watch snoopd work on a private test network."),
		help: "It builds a switch, a router and hosts in private network namespaces, runs snoopd there, " +
			"counts the packets that each port gets, and cleans up. The machine's own network is not touched.",
		examples: []string{"sudo snoopd demo"},
		run:      runDemo,
	}
}
