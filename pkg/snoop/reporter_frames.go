package snoop

import (
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// sendRecords sends the reporter's records upstream, in the version in force.
func (d *domain) sendRecords(records []wire.Record, change bool) {
	if d.version == wire.IGMPv3 {
		for _, part := range packRecords(records, d.family, d.mtu) {
			d.sendUpstream(wire.Message{Type: wire.Report, Records: part}, change)
		}
		return
	}
	for _, record := range records {
		switch leave := record.Type == wire.ChangeToInclude && len(record.Sources) == 0; {
		case !leave:
			d.sendUpstream(wire.Message{Type: wire.Report, Group: record.Group}, change && !d.answering(d.version))
		case d.version != wire.IGMPv1:
			d.sendUpstream(wire.Message{Type: wire.Leave, Group: record.Group}, change)
		}
	}
}

func (d *domain) sendUpstream(message wire.Message, change bool) {
	message.Version = d.version
	for _, l := range d.audience(change) {
		if !l.takes(&message) {
			continue
		}
		message.Source = d.reportSource(l)
		l.send(&message, TxReport)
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
