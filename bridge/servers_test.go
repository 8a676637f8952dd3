package bridge_test

import (
	"errors"
	"net"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rmp/rmp/bridge"
)

// startCluster returns three servers by name. The second result is whichever of them clients reach.
func startCluster(t *testing.T) (map[string]*natsServer, *natsServer) {
	// JetStream wants a route even from the first server, which has nobody to name yet.
	nobody, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { nobody.Close() })
	servers, front, routes := map[string]*natsServer{}, &natsServer{t: t}, []string{}
	for i := range 3 {
		name := "n" + strconv.Itoa(i)
		servers[name] = startNATS(t, func(o *server.Options) {
			o.ServerName, o.Cluster = name, server.ClusterOpts{Name: "test", Host: "127.0.0.1", Port: server.RANDOM_PORT, PoolSize: -1}
			if o.Routes = server.RoutesFromStr("nats://" + nobody.Addr().String()); i > 0 {
				o.Routes = server.RoutesFromStr(strings.Join(routes, ","))
			}
		})
		srv := servers[name].running.Load()
		front.running.Store(srv)
		routes = append(routes, "nats://"+srv.ClusterAddr().String())
	}
	return servers, front
}

func TestNothingIsLostOrDoubledWhenAClusterLosesALeader(t *testing.T) {
	t.Parallel()
	servers, front := startCluster(t)
	f, cfg := setUpOn(front, "test", 3), durable
	f.await("the cluster to form", func() bool {
		for _, s := range servers {
			if len(s.running.Load().JetStreamClusterPeers()) == len(servers) {
				return true
			}
		}
		return false
	})
	cfg.Replicas = 3
	f.bridge(cfg, 0, 1)
	for _, name := range []string{inStream, outStream, "KV_rmp_test"} {
		equal(f, must(f.js.Stream(f.ctx, name))(f).CachedInfo().Config.Replicas, 3)
	}
	tr := f.startTraffic(2, 2000)
	tr.runTo(40)

	leader := must(f.js.Stream(f.ctx, outStream))(f).CachedInfo().Cluster.Leader
	for name, s := range servers {
		if name != leader {
			front.running.Store(s.running.Load())
		}
	}
	tr.runTo(70)
	servers[leader].stop()
	f.kill(f.active())
	tr.finish(2)
}

func TestAStreamThatLosesItsEndIsNotReadAgain(t *testing.T) {
	t.Parallel()
	f := setUp(t, 1)
	must(f.js.CreateStream(f.ctx, jetstream.StreamConfig{Name: "old"}))(f)
	must(f.js.Publish(f.ctx, "old", []byte("synced")))(f)
	synced := t.TempDir()
	f.restartNATS(func() { f.ok(os.CopyFS(synced, os.DirFS(f.nats.dir))) })

	inGroup := f.subscribe(0, "old")
	f.bridge(bridge.Config{JetStream: true, Import: []bridge.Mapping{{From: "old"}}}, 0)
	must(f.js.Publish(f.ctx, "old", []byte("unsynced")))(f)
	equal(f, string(f.next(inGroup).Data)+" "+string(f.next(inGroup).Data), "synced unsynced")

	f.restartNATS(func() { f.nats.dir = synced })
	t.Cleanup(f.nats.stop) // before its directory goes
	must(f.js.Publish(f.ctx, "old", []byte("later")))(f)
	equal(f, string(f.next(inGroup).Data), "later")
}

func (f *fixture) restartNATS(meanwhile func()) {
	before := f.client.Stats().Reconnects
	f.nats.stop()
	meanwhile()
	f.nats.start()
	f.await("the client to return", func() bool { return f.client.Stats().Reconnects > before && f.client.IsConnected() })
}

func TestAStreamThatForgetsWhatWasReadIsRefused(t *testing.T) {
	t.Parallel()
	f := setUp(t, 1)
	must(f.js.CreateStream(f.ctx, jetstream.StreamConfig{Name: outStream, Retention: jetstream.InterestPolicy}))(f)
	if _, err := bridge.Start(f.ctx, f.Buses[0], f.client, durable); err == nil || !strings.Contains(err.Error(), "retention") {
		t.Errorf("Start = %v", err)
	}
}

func TestStartNamesAPermissionThatItLacks(t *testing.T) {
	t.Parallel()
	f := setUpOn(startNATS(t, func(o *server.Options) {
		denied := &server.SubjectPermission{Deny: []string{"$JS.API.>"}}
		o.NoAuthUser, o.Users = "u", []*server.User{{Username: "u", Password: "p", Permissions: &server.Permissions{Publish: denied}}}
	}), "test", 1)
	_, err := bridge.Start(f.ctx, f.Buses[0], f.client, durable)
	if !errors.Is(err, nats.ErrPermissionViolation) || !strings.Contains(err.Error(), "$JS.API.") {
		t.Errorf("Start = %v", err)
	}
}
