# Any setting of docs/operations.md may go here. Replicas take up a change when they restart.
# The entries of the secrets abslope-api-keys and abslope-files are the files of /etc/abslope.
apiVersion: v1
kind: ConfigMap
metadata:
  name: abslope-settings
data:
  ABSLOPE_API_KEYS_FILE: /etc/abslope/keys
