package doctor

func (x *examination) noteObserving() {
	if !x.Observing {
		return
	}
	x.findings = append(x.findings, Finding{
		Check: "observing", Severity: Note, Place: x.Place(0, 0), Summary: "snoopd only observes this bridge.",
		Meaning:  `The bridge forwards as it would without snoopd. "snoopd status" says what snoopd would spare.`,
		Fix:      `To switch it on, run it without --observe, or give the bridge this setting and run "snoopd reload":`,
		Commands: []string{`mode = "snoop"`},
	})
}
