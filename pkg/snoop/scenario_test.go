package snoop

import "testing"

func TestRecordsFollowTheRFCTables(t *testing.T)              { play(t, "tables") }
func TestTimersEndMemberships(t *testing.T)                   { play(t, "timers") }
func TestSpecificQueriesAskBeforeCutting(t *testing.T)        { play(t, "specific") }
func TestOlderHostsSetTheCompatibilityMode(t *testing.T)      { play(t, "older") }
func TestOnlySourceSpecificJoinsCountInSSM(t *testing.T)      { play(t, "ssm") }
func TestOlderJoinsAreMappedToSources(t *testing.T)           { play(t, "ssmmap") }
func TestMembershipsAreRepeatedUpstream(t *testing.T)         { play(t, "rejoin") }
func TestStreamsOutlastTheirLeaves(t *testing.T)              { play(t, "leavedelay") }
func TestRouterPortsLastAsTheirEvidence(t *testing.T)         { play(t, "routers") }
func TestControlFramesReachWhoNeedsThem(t *testing.T)         { play(t, "relay") }
func TestPortsAreFloodedUntilLearned(t *testing.T)            { play(t, "learning") }
func TestQuerierFollowsItsMode(t *testing.T)                  { play(t, "querier") }
func TestSloppyHostsGetTheirStreams(t *testing.T)             { play(t, "sloppy") }
func TestBadMessagesAreCountedAndIgnored(t *testing.T)        { play(t, "refused") }
func TestTrackedLeavesSpareOtherListeners(t *testing.T)       { play(t, "tracking") }
func TestRadiosListTheirOlderListeners(t *testing.T)          { play(t, "radio") }
func TestStreamsFollowRoamingListeners(t *testing.T)          { play(t, "roaming") }
func TestPoliciesBindTheirPortsAndVLANs(t *testing.T)         { play(t, "policy") }
func TestProxyReportsAsOneHost(t *testing.T)                  { play(t, "proxy") }
func TestAdvertiserFollowsRouting(t *testing.T)               { play(t, "advertiser") }
func TestSituationsOfTheKernelSelfTestsHold(t *testing.T)     { play(t, "selftests") }
func TestListenersThatNeverAnswerLastWhileAlive(t *testing.T) { play(t, "liveness") }
func TestTheBoxKeepsTheGroupsThatItLists(t *testing.T)        { play(t, "local") }
func TestAPassiveEngineOnlyListens(t *testing.T)              { play(t, "passive") }
func TestFailoverTellsTheNewNeighbour(t *testing.T)           { play(t, "failover") }
func TestARestartCarriesOnFromTheCheckpoint(t *testing.T)     { play(t, "restart") }
func TestOneVLANReportsForTheOthers(t *testing.T)             { play(t, "mvr") }
