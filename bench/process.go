package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/internal/netns"
)

// process is the driver's end of a member.
type process struct {
	cmd      *exec.Cmd
	commands *json.Encoder
	results  *json.Decoder
	log      string // the file that has its standard error
	role     member.Role
	failed   bool // on purpose
}

func startProcess(host *netns.Host, cmd *exec.Cmd, spec member.Spec, env []string) (*process, error) {
	encoded, err := json.Marshal(spec)
	if err != nil {
		return nil, err
	}
	if err := os.Mkdir(spec.Dir, 0o700); err != nil {
		return nil, err
	}
	log, err := os.Create(spec.Dir + ".log")
	if err != nil {
		return nil, err
	}
	defer log.Close()

	// Only the settings that the report shows reach the runtime.
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool {
		name, _, _ := strings.Cut(v, "=")
		return name == "GOMAXPROCS" || name == "GOGC" || name == "GOMEMLIMIT"
	})
	cmd.Env = slices.Concat(inherited, env, []string{member.SpecVariable + "=" + string(encoded)})
	cmd.Stderr = log
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	return &process{cmd: cmd, commands: json.NewEncoder(in), results: json.NewDecoder(out), log: log.Name()}, host.Start(cmd)
}

func (p *process) ask(c member.Command) (r member.Result, err error) {
	if err = p.commands.Encode(c); err == nil {
		err = p.results.Decode(&r)
	}
	if err != nil {
		return r, fmt.Errorf("the process ended (%w); its log ends: %s", err, p.lastWords())
	}
	if r.Error != "" {
		return r, errors.New(r.Error)
	}
	return r, nil
}

func (p *process) lastWords() []byte {
	const most = 600
	log, _ := os.ReadFile(p.log)
	return bytes.TrimSpace(log[max(0, len(log)-most):])
}

func (p *process) showLog(w io.Writer, index int) {
	log, _ := os.ReadFile(p.log)
	for line := range bytes.Lines(log) {
		fmt.Fprintf(w, "m%d: %s", index, line)
	}
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	_ = p.cmd.Wait()
}

// peakMemory is the most that the process has had resident, in bytes.
func (p *process) peakMemory() (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	_, field, _ := strings.Cut(string(status), "VmHWM:")
	var kib float64
	_, err = fmt.Sscan(field, &kib)
	return kib * 1024, err
}

// cpuTime comes from the scheduler, because the ticks in /proc/PID/stat are too coarse for an idle process.
func (p *process) cpuTime() (total time.Duration, err error) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.cmd.Process.Pid))
	for _, thread := range threads {
		var ran time.Duration
		if text, err := os.ReadFile(thread); err == nil { // or the thread has ended
			if _, err := fmt.Sscan(string(text), &ran); err != nil {
				return 0, err
			}
		}
		total += ran
	}
	if total == 0 {
		return 0, errors.New("this kernel does not give a thread's CPU time")
	}
	return total, nil
}
