package snoop

import (
	"iter"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// sendRecords sends the reporter's records upstream.
func (d *domain) sendRecords(records []wire.Record, change bool) {
	for report := range d.reports(records) {
		for _, pc := range d.reportTargets(change) {
			pc.offerReport(report)
		}
		if change {
			d.deferChange(&report, nil, Frame{})
		}
	}
}

func (pc *portContext) offerReport(report wire.Message) {
	if pc.takes(&report) && (pc.router || pc.port.Closed == Open) {
		pc.sendReport(report)
	}
}

func (pc *portContext) sendReport(report wire.Message) {
	report.Source = pc.domain.reportSource(pc)
	pc.send(&report, TxReport)
}

// reports yields the messages that carry records in the version in force.
func (d *domain) reports(records []wire.Record) iter.Seq[wire.Message] {
	return d.reportsIn(d.version, records)
}

func (d *domain) reportsIn(version wire.Version, records []wire.Record) iter.Seq[wire.Message] {
	return func(yield func(wire.Message) bool) {
		if version == wire.IGMPv3 {
			for _, part := range packRecords(records, d.family, d.mtu) {
				if !yield(wire.Message{Type: wire.Report, Version: version, Records: part}) {
					return
				}
			}
			return
		}
		for _, record := range records {
			message := wire.Message{Type: wire.Report, Version: version, Group: record.Group}
			if record.Type == wire.ChangeToInclude && len(record.Sources) == 0 {
				message.Type = wire.Leave
			}
			if (message.Type == wire.Report || version != wire.IGMPv1) && !yield(message) {
				return
			}
		}
	}
}

// packRecords fills reports up to the MTU (RFC 9776 section 4.2.17).
func packRecords(records []wire.Record, family wire.Family, mtu int) [][]wire.Record {
	space := wire.ReportSpace(family, mtu)
	header := wire.RecordSize(family, 0)
	most := max(1, (space-header)/(wire.RecordSize(family, 1)-header))

	var reports [][]wire.Record
	free := 0
	add := func(record wire.Record) {
		size := wire.RecordSize(family, len(record.Sources))
		if size > free {
			reports, free = append(reports, nil), space
		}
		reports[len(reports)-1] = append(reports[len(reports)-1], record)
		free -= size
	}
	for _, record := range records {
		if len(record.Sources) <= most || record.Type == wire.ModeIsExclude || record.Type == wire.ChangeToExclude {
			// An EXCLUDE list cannot be split. Cut short, it only asks for more.
			record.Sources = record.Sources[:min(most, len(record.Sources))]
			add(record)
			continue
		}
		for part := range slices.Chunk(record.Sources, most) {
			add(wire.Record{Type: record.Type, Group: record.Group, Sources: part})
		}
	}
	return reports
}
