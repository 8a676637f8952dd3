package rpc_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/rmp/rmp/core/memnet"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/rpc"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	ctx := context.Background()
	cfg := membership.Config{Group: "shop", Network: memnet.New(1)} // without Network, it uses UDP
	bus, err := messaging.Join(ctx, cfg)
	check(err)
	defer bus.Close()

	check(rpc.NewServer(bus).Handle(ctx, rpc.Method{Name: "price"}, func(_ context.Context, req *rpc.Request) ([]byte, error) {
		if string(req.Body) != "tea" {
			return nil, rpc.Errorf(rpc.NotFound, "we sell no %s", req.Body)
		}
		return []byte("3 EUR"), nil
	}))

	client, err := rpc.Dial(ctx, cfg) // never joins the group
	check(err)
	defer client.Close()

	price, err := client.Call(ctx, "price", []byte("tea"), rpc.Options{})
	fmt.Println(string(price), err)
	_, err = client.Call(ctx, "price", []byte("coffee"), rpc.Options{})
	fmt.Println(errors.Is(err, rpc.NotFound))
	// Output:
	// 3 EUR <nil>
	// true
}

func ExampleHandle() {
	ctx := context.Background()
	bus, err := messaging.Join(ctx, membership.Config{Group: "text", Network: memnet.New(1)})
	check(err)
	defer bus.Close()

	check(rpc.Handle(ctx, rpc.NewServer(bus), rpc.Method{Name: "upper"},
		func(_ context.Context, in *wrapperspb.StringValue) (*wrapperspb.StringValue, error) {
			return wrapperspb.String(strings.ToUpper(in.Value)), nil
		}))

	out, err := rpc.Call[*wrapperspb.StringValue](ctx, rpc.NewClient(bus), "upper", wrapperspb.String("quiet"), rpc.Options{})
	check(err)
	fmt.Println(out.Value)
	// Output: QUIET
}

func ExampleReduce() {
	ctx := context.Background()
	cfg := membership.Config{Group: "shards", Founders: 1, Network: memnet.New(1), FailTimeout: 5 * time.Second}
	var client *rpc.Client
	for _, items := range []int64{3, 4} {
		bus, err := messaging.Join(ctx, cfg)
		check(err)
		defer bus.Close()
		check(rpc.Handle(ctx, rpc.NewServer(bus), rpc.Method{Name: "count"},
			func(context.Context, *emptypb.Empty) (*wrapperspb.Int64Value, error) {
				return wrapperspb.Int64(items), nil
			}))
		client = rpc.NewClient(bus)
	}

	total, err := rpc.Reduce(client.Replies(ctx, "count", nil, rpc.Options{}), 0, func(total int64, r rpc.Reply) (int64, error) {
		if r.Err != nil {
			return total, r.Err
		}
		count, err := rpc.Decode[*wrapperspb.Int64Value](r.Body)
		return total + count.GetValue(), err
	})
	fmt.Println(total, err)
	// Output: 7 <nil>
}
