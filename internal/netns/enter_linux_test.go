package netns_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"testing"

	"github.com/rmp/rmp/internal/netns"
)

const roleVariable = "NETNS_TEST_ROLE"

func TestMain(m *testing.M) {
	if role := os.Getenv(roleVariable); role != "" {
		play(role)
	}
	netns.Main(m)
}

// play is the program that the tests start. It says where it is, then does as its role says.
func play(role string) {
	interrupts := make(chan os.Signal, 1)
	if err := netns.Enter(); err != nil {
		fmt.Println(errors.Is(err, netns.ErrUnavailable), netns.Inside())
		os.Exit(0)
	}
	signal.Notify(interrupts, os.Interrupt)
	addrs, _ := net.InterfaceAddrs()
	where, _ := os.Readlink("/proc/self/ns/net")
	fmt.Println(netns.Inside(), where, addrs)
	if role == "echo" {
		_, _ = io.Copy(os.Stdout, os.Stdin)
		fmt.Fprint(os.Stderr, os.Args[1:])
		os.Exit(7)
	}
	<-interrupts
	os.Exit(8)
}

func must(t *testing.T, err error) {
	t.Helper()
	if errors.Is(err, netns.ErrUnavailable) {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// player is this program in a role. With setting "", it does not know it is in a namespace.
func player(t *testing.T, role, setting string, args ...string) *exec.Cmd {
	program, err := os.Executable()
	must(t, err)
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = append(os.Environ(), roleVariable+"="+role, "RMP_NETNS="+setting)
	return cmd
}

// greet starts cmd, and returns its first line and the rest of its output.
func greet(t *testing.T, cmd *exec.Cmd, start func(*exec.Cmd) error) (string, io.Reader) {
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, start(cmd))
	rest := bufio.NewReader(stdout)
	line, err := rest.ReadString('\n')
	must(t, err)
	return line, rest
}

func needNamespace(t *testing.T) {
	if !netns.Inside() {
		t.Skip("needs a network namespace")
	}
}

func TestEnterPassesArgumentsStdioAndExitCode(t *testing.T) {
	needNamespace(t)
	var stderr strings.Builder
	cmd := player(t, "echo", "", "two words", "$HOME")
	cmd.Stdin, cmd.Stderr = strings.NewReader("input"), &stderr
	line, rest := greet(t, cmd, (*exec.Cmd).Start)
	ours, err := os.Readlink("/proc/self/ns/net")
	must(t, err)
	if !strings.HasPrefix(line, "true net:[") || strings.Contains(line, ours) || !strings.Contains(line, "127.0.0.1/8") {
		t.Errorf("from %s, it arrived at %q", ours, line)
	}
	stdout, _ := io.ReadAll(rest)
	_ = cmd.Wait()
	if code := cmd.ProcessState.ExitCode(); code != 7 || string(stdout) != "input" || stderr.String() != "[two words $HOME]" {
		t.Errorf("exit code %d, stdout %q, stderr %q", code, stdout, &stderr)
	}
}

func TestEnterRelaysSignalsAndLeavesNoOrphan(t *testing.T) {
	needNamespace(t)
	for sent, want := range map[syscall.Signal]int{syscall.SIGINT: 8, syscall.SIGTERM: 143, syscall.SIGKILL: -1} {
		if signal.Ignored(sent) {
			continue // as SIGINT is in a script's background job
		}
		cmd := player(t, "wait", "")
		_, rest := greet(t, cmd, (*exec.Cmd).Start)
		must(t, cmd.Process.Signal(sent))
		_, _ = io.ReadAll(rest) // ends only when both processes have
		_ = cmd.Wait()
		if got := cmd.ProcessState.ExitCode(); got != want {
			t.Errorf("%v gave exit code %d, want %d", sent, got, want)
		}
	}
}

func TestEnterCanBeTurnedOff(t *testing.T) {
	output, err := player(t, "wait", "off").Output()
	if err != nil || string(output) != "true false\n" {
		t.Errorf("got %q, %v; want ErrUnavailable and not Inside", output, err)
	}
}
