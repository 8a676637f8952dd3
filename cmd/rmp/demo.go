package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/rmp/rmp/internal/netns"
	"github.com/rmp/rmp/membership"
)

// demoParts lists what the demo shows. The last leaves the group a member short.
func demoParts() []demoPart {
	return []demoPart{
		{"A group forms", showJoin},
		{"Everyone sends, and all receive in one order", showOrder},
		{"A client calls the whole group", showCall},
		{"One member streams a large object to the others", showStream},
		{"A NATS client takes part", showBridge},
		{"A member is killed", showFailure},
		{"A replicated store survives a kill", showStore},
	}
}

// demoPart runs in the demo's own process, and has the members take steps: see newDemoStep.
// It returns an error if one of its checks fails.
type demoPart struct {
	title string
	show  func(context.Context, *demo) error
}

const demoPartTimeout = time.Minute

// demo is a quorum group of three member processes.
type demo struct {
	// config reaches the group, as a client.
	config  membership.Config
	members []*demoProcess
}

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Start a group on this machine, and show each layer at work",
		Long: `Start three member processes, and show each layer at work, with measured speed.
Nothing leaves this machine. It exits with 1 if any of its checks fails.`,
		Example: "  rmp demo",
		Args:    arguments(),
	}
	asMember := cmd.Flags().Bool("member", false, "be one of the demo's members")
	cmd.Flags().Lookup("member").Hidden = true
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *asMember {
			return runDemoMember(cmd.Context())
		}
		return runDemo(cmd.Context())
	}
	return cmd
}

func runDemo(ctx context.Context) error {
	names := []string{"alice", "bob", "carol"}
	d := &demo{config: membership.Config{Group: "demo-" + rand.Text()[:8], Founders: len(names)}}
	if err := netns.Enter(); err == nil {
		fmt.Println("Three processes, in a network namespace of their own.")
	} else {
		fmt.Printf("Three processes, by unicast on 127.0.0.1 (%v).\n", err)
		d.config.Unicast = true
		if d.config.Peers, err = freeLoopbackPorts(len(names)); err != nil {
			return err
		}
	}
	defer d.stop()
	for _, name := range names {
		member, err := startDemoProcess(name)
		if err != nil {
			return err
		}
		d.members = append(d.members, member)
	}
	for i, part := range demoParts() {
		if _, err := fmt.Printf("\n%d. %s\n", i+1, part.title); err != nil {
			return err
		}
		if err := d.run(ctx, part); err != nil {
			return err
		}
	}
	fmt.Println("\nAll checks passed. Next, run `rmp cat chat` in two terminals and type in one.")
	return nil
}

func (d *demo) run(ctx context.Context, part demoPart) error {
	limited, cancel := context.WithTimeout(ctx, demoPartTimeout)
	defer cancel()
	err := part.show(limited, d)
	if err != nil && ctx.Err() == nil {
		d.stop()
		for _, member := range d.members {
			os.Stderr.Write(member.log.Bytes())
		}
	}
	return err
}

// say prints one line of a part.
func (d *demo) say(format string, args ...any) { fmt.Printf("   "+format+"\n", args...) }

func (d *demo) stop() {
	for _, member := range d.members {
		member.kill()
	}
}

func freeLoopbackPorts(n int) (addrs []string, err error) {
	for range n {
		conn, err := net.ListenPacket("udp4", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer conn.Close() // held until all are picked, so that they differ
		addrs = append(addrs, conn.LocalAddr().String())
	}
	return addrs, nil
}
