// Etcd is a member that runs an etcd server or, on the outside host, a client. It is a
// module of its own because it is slow to build. The driver builds it when a row needs it.
package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"

	"github.com/rmp/rmp/bench/internal/member"
)

const clientPort, peerPort = 2379, 2380

func main() { member.Main(map[string]member.Open{"etcd": open}) }

func open(ctx context.Context, spec member.Spec, _ member.Deliver) (member.Node, error) {
	if !spec.IsOutside() {
		return member.Node{}, serve(spec)
	}
	client, err := member.Retry(func() (*clientv3.Client, error) { return dialLeader(ctx, spec) })
	return member.Node{
		Call: func(key string, value []byte) error {
			_, err := client.Put(ctx, key, string(value))
			return err
		},
		Get: func(key string) ([]byte, error) {
			got, err := client.Get(ctx, key)
			if err != nil || len(got.Kvs) == 0 {
				return nil, err
			}
			return got.Kvs[0].Value, nil
		},
	}, err
}

func serve(spec member.Spec) error {
	at := func(port uint16) []url.URL { return []url.URL{{Scheme: "http", Host: spec.Addr(spec.Index, port)}} }
	var cluster []string
	for i, peer := range spec.MemberAddrs("http://", peerPort) {
		cluster = append(cluster, fmt.Sprintf("m%d=%s", i, peer))
	}
	cfg := embed.NewConfig()
	cfg.Name, cfg.Dir, cfg.InitialCluster = fmt.Sprint("m", spec.Index), spec.Dir, strings.Join(cluster, ",")
	cfg.ListenPeerUrls, cfg.AdvertisePeerUrls = at(peerPort), at(peerPort)
	cfg.ListenClientUrls, cfg.AdvertiseClientUrls = at(clientPort), at(clientPort)
	cfg.LogLevel = "error"
	cfg.UnsafeNoFsync = !spec.Durable // etcd has no store in memory, and this is the nearest
	server, err := embed.StartEtcd(cfg)
	if err == nil {
		<-server.Server.ReadyNotify()
	}
	return err
}

// dialLeader saves each write the hop from a follower.
func dialLeader(ctx context.Context, spec member.Spec) (*clientv3.Client, error) {
	for _, endpoint := range spec.MemberAddrs("http://", clientPort) {
		client, err := clientv3.New(clientv3.Config{Endpoints: []string{endpoint}})
		if err != nil {
			return nil, err
		}
		if status, err := client.Status(ctx, endpoint); err == nil && status.Leader == status.Header.MemberId {
			return client, nil
		}
		client.Close()
	}
	return nil, errors.New("no leader was elected")
}
