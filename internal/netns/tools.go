package netns

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"regexp"
	"strings"
)

// findTool also looks where administrators' tools are, which a user's PATH often omits.
func findTool(name string) (string, error) {
	for _, dir := range []string{"", "/usr/sbin/", "/sbin/"} {
		if path, err := exec.LookPath(dir + name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%w: %s is not installed (a LAN needs iproute2, nftables and ethtool)", ErrUnavailable, name)
}

// kernelLacks matches how the tools say that a feature is not in this kernel.
var kernelLacks = regexp.MustCompile(`not supported|Unknown device type|kind is unknown|No such file or directory`)

// run gives a tool a script on its standard input.
func (ns *namespace) run(script, tool string, args ...string) error {
	path, err := findTool(tool)
	if err != nil {
		return err
	}
	var output bytes.Buffer
	cmd := exec.Command(path, args...)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(script), &output, &output
	if err := ns.start(cmd); err != nil {
		return err
	}
	if err := cmd.Wait(); err != nil {
		if kernelLacks.Match(output.Bytes()) {
			err = ErrUnavailable
		}
		return fmt.Errorf("%s: %w: %s", tool, err, bytes.TrimSpace(output.Bytes()))
	}
	return nil
}

// batch runs commands of ip or tc in one process.
func (ns *namespace) batch(tool string, commands ...string) error {
	return ns.run(strings.Join(commands, "\n")+"\n", tool, "-batch", "-")
}

// sysctl sets a value under net, unless the feature that it controls is not in this kernel.
func (ns *namespace) sysctl(path, value string) error {
	err := ns.do(func() error { return os.WriteFile("/proc/sys/net/"+path, []byte(value), 0) })
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return nil
}
