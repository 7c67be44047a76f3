# This configures PPO for RL Zoo. After `pip install rl_zoo3`, train and score it with:
#   python -m rl_zoo3.train --algo ppo --env MecOffload-v0 --gym-packages mec_gym --conf-file train/rl_zoo.yml --seed 0
#   mec-gym evaluate logs/ppo/MecOffload-v0_1/MecOffload-v0.zip --allow-pickle
MecOffload-v0:
  # RL Zoo does not pass these options to its evaluation environment. An option that changes the spaces, such as
  # `power: minimal`, must therefore also be given with --eval-env-kwargs.
  env_kwargs:
    reward: log
  policy: MlpPolicy
  policy_kwargs: "dict(log_std_init=-1.5)"
  n_envs: 32
  n_timesteps: 1000000
  n_steps: 64
  n_epochs: 4
  batch_size: 512
  learning_rate: lin_2e-3
  gamma: 0.0  # An action has no effect on later blocks.
