package test

import (
	"fmt"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestSMCRouteAnswersTheSolicitationAndIsNotCutOff(t *testing.T) {
	withAndWithoutAddress(t, func(n *network) {
		router := n.gateway(n.host("wan"))
		n.host("lan1")
		router.startSMCRoute(n.flow.Group, "mrdisc")
		n.eventually(func() error {
			if len(router.Tap().Sent(n.is(wire.Advertisement))) == 0 {
				return fmt.Errorf("%s has not advertised itself", router)
			}
			return nil
		})
		n.await(n.flow, append([]*lab.Host{router.headend}, n.hosts...)...)

		n.addQdiscs()
		stream := n.source.Stream(n.flow, 50)
		d := n.start()
		n.awaitPruning(router.Host)
		n.awaitNeighbors(d, router.Host)
		stream.Stop()
		if delivery := router.headend.Tap().Delivery(stream); !delivery.Complete() {
			n.t.Errorf("SMCRoute forwarded %v", delivery)
		}
		solicited := n.awaitFrame(router.Host, "a Solicitation", n.is(wire.Solicitation)).Time
		if sent := router.Tap().Sent(n.is(wire.Advertisement)); sent[len(sent)-1].Time.Before(solicited) {
			n.t.Error("SMCRoute did not answer the Solicitation")
		}
	})
}
